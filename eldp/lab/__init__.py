"""Topologies in network namespaces, for the demo, the tests and the benchmark."""

from eldp.lab.capture import Capture
from eldp.lab.lab import End, Lab
from eldp.lab.namespace import Namespace
from eldp.lab.router import Router
from eldp.lab.waiting import wait_for

__all__ = ["Capture", "End", "Lab", "Namespace", "Router", "wait_for"]
