"""Which services a configuration needs. A service's module is imported only then."""

import importlib
from collections.abc import Callable, Iterator

from eldp.config.bgp import BgpConfig
from eldp.config.frr import reads_ospf
from eldp.config.load import Config
from eldp.router.core import Core
from eldp.router.service import Service
from eldp.router.settings import replicates, slicing_of


def _has(section: str) -> Callable[[Config], bool]:
    return lambda config: section in config.sections


def _always(config: Config) -> bool:
    return True


def _uses_topology(config: Config) -> bool:
    sections = config.sections.keys() & {"sr", "isis", "bgp"}
    return bool(config.routes.policies or sections) or reads_ospf(config)


def _uses_oam(config: Config) -> bool:
    bgp = config.section(BgpConfig)
    bfd = bgp is not None and any(neighbor.bfd for neighbor in bgp.neighbors)
    return config.node.router_id is not None or "oam" in config.sections or bfd


def _uses_host_port(config: Config) -> bool:
    return config.node.host_traffic or replicates(config)


_SERVICES: dict[str, Callable[[Config], bool]] = {
    "eldp.daemon.files:OpenFiles": _always,
    "eldp.features.ports.programs:PortPrograms": _always,
    "eldp.features.ports.hearing:Hearing": _always,
    "eldp.features.ports.losses:Losses": _always,
    "eldp.features.host.foreign:ForeignThings": _always,
    "eldp.features.host.policy:HostPolicy": _always,
    "eldp.features.host.backups:BackupRoutes": _always,
    "eldp.features.offloads.service:Offloads": _always,
    "eldp.features.host_traffic.service:HostTraffic": _uses_host_port,
    "eldp.features.slices.shaping:Slices": _always,
    "eldp.features.vpn.service:Vrfs": _always,
    "eldp.features.pseudowires.circuits:Circuits": _has("services"),
    "eldp.features.slices.marking:Marking": lambda config: bool(slicing_of(config).mark_bit),
    "eldp.features.slices.sampling:Sampling": _has("slicing"),
    "eldp.features.api_routes.service:ApiRoutes": _always,
    "eldp.router.liveness:Liveness": _always,
    "eldp.features.icmp.service:Icmp": _always,
    "eldp.features.changes.service:ChangeLog": _always,
    "eldp.features.monitor.service:Monitor": _always,
    "eldp.features.fairness.service:Fairness": _always,
    "eldp.features.kernel_mpls.service:KernelMpls": _always,
    "eldp.signalling.isis.service:Isis": _has("isis"),
    "eldp.signalling.ospf.service:Ospf": reads_ospf,
    "eldp.signalling.ldp.service:Ldp": _has("ldp"),
    "eldp.signalling.rsvp.service:Rsvp": _has("rsvp"),
    "eldp.signalling.bgp.service:Bgp": _has("bgp"),
    "eldp.features.segment_routing.service:SegmentRouting": _uses_topology,
    "eldp.oam.service:Oam": _uses_oam,
}
"""In the order in which they are configured."""


def _load(name: str) -> type[Service[Core]]:
    module, _, attribute = name.partition(":")
    kind: type[Service[Core]] = getattr(importlib.import_module(module), attribute)
    return kind


def needed_by(config: Config) -> list[type[Service[Core]]]:
    return [_load(name) for name, needed in _SERVICES.items() if needed(config)]


def every_service() -> Iterator[type[Service[Core]]]:
    return map(_load, _SERVICES)
