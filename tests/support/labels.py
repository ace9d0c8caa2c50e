"""A label manager with no daemon around it."""

from pathlib import Path

from eldp.config.load import parse_config
from eldp.model.host import Host
from eldp.rib.rib import Rib
from eldp.router.labels import LabelManager
from eldp.router.reconciler import Reconciler
from eldp.router.scheduler import Scheduler
from eldp.state import State


def dynamic(first, last, **sections):
    node = {"name": "a", "core": ["eth0"], "dynamic_labels": [first, last]}
    return parse_config({"node": node, **sections}, Path("eldp.toml"))


def label_manager(folder, config, rib=None, scheduler=None):
    labels = LabelManager(State(folder), rib or Rib(Host()), Reconciler(scheduler or Scheduler()))
    labels.configure(config)
    return labels
