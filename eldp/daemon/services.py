"""Which services a configuration needs. A service's module is imported only then."""

import importlib
from collections.abc import Callable, Iterator

from eldp.config.load import Config
from eldp.node.service import Service
from eldp.node.settings import replicates, slicing_of


def _has(section: str) -> Callable[[Config], bool]:
    return lambda config: section in config.sections


def _always(config: Config) -> bool:
    return True


def _uses_topology(config: Config) -> bool:
    return bool(config.routes.policies or config.sections.keys() & {"sr", "isis", "bgp"})


def _uses_oam(config: Config) -> bool:
    return config.node.router_id is not None or "oam" in config.sections


def _uses_host_port(config: Config) -> bool:
    return config.node.host_traffic or replicates(config)


_SERVICES: dict[str, Callable[[Config], bool]] = {
    "eldp.node.host_traffic:HostTraffic": _uses_host_port,
    "eldp.node.slices:Slices": _always,
    "eldp.node.circuits:Circuits": _has("services"),
    "eldp.oam.marking:Marking": lambda config: bool(slicing_of(config).mark_bit),
    "eldp.oam.sampling:Sampling": _has("slicing"),
    "eldp.node.carrier:CarrierWatch": lambda config: config.node.carrier_poll_ms > 0,
    "eldp.oam.exceptions:Exceptions": _always,
    "eldp.node.fairness:Fairness": _always,
    "eldp.node.kernel_mpls:KernelMpls": _always,
    "eldp.signalling.isis.service:Isis": _has("isis"),
    "eldp.signalling.ldp.service:Ldp": _has("ldp"),
    "eldp.signalling.rsvp.service:Rsvp": _has("rsvp"),
    "eldp.signalling.bgp.service:Bgp": _has("bgp"),
    "eldp.node.segment_routing:SegmentRouting": _uses_topology,
    "eldp.oam.service:Oam": _uses_oam,
}
"""In the order in which they are configured."""


def _load(name: str) -> type[Service]:
    module, _, attribute = name.partition(":")
    kind: type[Service] = getattr(importlib.import_module(module), attribute)
    return kind


def needed_by(config: Config) -> list[type[Service]]:
    return [_load(name) for name, needed in _SERVICES.items() if needed(config)]


def every_service() -> Iterator[type[Service]]:
    return map(_load, _SERVICES)
