"""Which offloads must be off on which devices, and what to say of those that are on."""

import errno
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from eldp.config.load import Config
from eldp.config.services import ServicesConfig
from eldp.kernel import offloads
from eldp.kernel.ethtool import Features
from eldp.kernel.offloads import Offload
from eldp.kernel.programs import attached_xdp
from eldp.model.forwarding import Role
from eldp.model.host import Host, Link
from eldp.model.interface import Interface, find_interface
from eldp.model.notice import Level, Notice
from eldp.router.interfaces import assignments

AGAINST_NATIVE = (offloads.LRO, offloads.HARDWARE_GRO)
"""A driver may refuse native XDP while these are on, and refuse to change them while it runs."""

STRIPPING = (offloads.TAG_STRIPPING, offloads.S_TAG_STRIPPING)
_ON_A_PEER = (offloads.CHECKSUMS, offloads.TAG_INSERTION, offloads.S_TAG_INSERTION)
_NICS = ("", "dsa")
"""Kinds of link. The offloads of most others are only for show."""


class Need(NamedTuple):
    """That `offload` be off on `device`, for the sake of the program on `port`."""

    device: Link
    offload: Offload
    port: Link
    managed: bool

    @property
    def key(self) -> tuple[int, str]:
        return self.device.index, self.offload.name


class Finding(NamedTuple):
    need: Need
    switchable: frozenset[str]
    """The offload's features that can still be turned off."""
    active: bool

    @property
    def command(self) -> str:
        return offloads.command(self.need.device.name, self.need.offload.name, on=False)

    @property
    def stuck(self) -> bool:
        return self.active and not self.switchable

    @property
    def problem(self) -> str:
        device, offload, port, _ = self.need
        if device == port:
            return offload.harm
        place = "as the peer of" if offload in _ON_A_PEER else "below"
        return f"{place} {port.name}, {offload.harm}"

    def notice(self) -> Notice:
        """For one that is active, and that eldp is not about to turn off."""
        text, remedy = self.problem, f"run `{self.command}`"
        if self.stuck:
            text += ", and the driver keeps it so"
            remedy = f"have its firmware or hypervisor allow `{self.command}`"
        level = Level.ERROR if self.need.offload == offloads.CHECKSUMS else Level.WARNING
        return Notice(level, self.need.device.name, text, remedy)


def needs_of(host: Host, config: Config) -> Iterator[Need]:
    services = config.section(ServicesConfig)
    roles = {name: one.role for name, one in assignments(config).items()}
    multicast = bool(services and services.roots_a_tree)
    return needs_for(host, roles, managed=config.node.manage_offloads, multicast=multicast)


def needs_for(
    host: Host, roles: Mapping[str, Role], *, managed: bool, multicast: bool = False
) -> Iterator[Need]:
    for name, role in roles.items():
        if not (interface := find_interface(host, name)) or not interface.link.ethernet:
            continue
        trunk = interface.trunk  # it passes the state of its filters down
        if role is Role.CIRCUIT:
            yield Need(trunk, offloads.UNICAST_FILTER, trunk, True)
        elif multicast and role is not Role.VRF:
            yield Need(trunk, offloads.MULTICAST_FILTER, trunk, managed)
        for port in interface.devices:
            for device, offload in _obstacles(host, interface, port):
                yield Need(device, offload, port, managed)


def _obstacles(host: Host, interface: Interface, port: Link) -> Iterator[tuple[Link, Offload]]:
    if port.kind in _NICS:
        # Even with no VLAN of its own: a stripped frame of another would pass for untagged.
        yield from ((port, offload) for offload in (*AGAINST_NATIVE, *STRIPPING))
        if interface.vlan and interface.link is interface.trunk:
            yield port, offloads.VLAN_FILTER
    elif port.kind == "veth":
        if peer := host.link_at(port.parent):
            yield from ((peer, offload) for offload in _ON_A_PEER)
    else:  # the kernel spares only the program's own device from GRO
        for device in _lowest(host, port):
            yield from ((device, offload) for offload in (*AGAINST_NATIVE, offloads.GRO))


def _lowest(host: Host, upper: Link) -> Iterator[Link]:
    """The NICs and veths through which frames come up to it."""
    seen, waiting = set[int](), [upper]
    while waiting:
        if (link := waiting.pop()).index not in seen:
            seen.add(link.index)
            if link.kind in (*_NICS, "veth"):
                yield link
            else:
                waiting += filter(None, (*host.members_of(link), host.link_at(link.parent)))


def survey(needs: Iterable[Need]) -> list[Finding]:
    """Asks the drivers, which may be slow to answer. Passes over devices that have gone."""
    findings, known = [], dict[int, Features]()
    for need in dict.fromkeys(needs):
        device = need.device
        try:
            if device.index not in known:
                known[device.index] = offloads.read_features(device.name)
            findings.append(_finding(need, known[device.index]))
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
    return findings


def _finding(need: Need, features: Features) -> Finding:
    names = need.offload.features
    if need.offload == offloads.VLAN_FILTER and names <= features.active - features.changeable:
        return _finding(need._replace(offload=offloads.FIXED_VLAN_FILTER), features)
    switchable = names & features.changeable & features.requested
    active = bool(names & features.active)
    if (active or switchable) and need.offload in AGAINST_NATIVE:
        mode, _ = attached_xdp(need.device.index) or (None, 0)
        if mode == "native":  # the driver has stopped merging, whatever it reports
            return Finding(need, frozenset(), False)
    return Finding(need, switchable, active)


def left_to_the_operator(findings: Collection[Finding]) -> list[Notice]:
    """What stays wrong once eldp has done what it may."""
    return [f.notice() for f in findings if f.stuck or (f.active and not f.need.managed)]


def diagnose(findings: Collection[Finding]) -> Iterator[Notice]:
    """For `eldp doctor`, which also says what eldp has yet to change."""
    for finding in filter(lambda finding: finding.active, findings):
        notice = finding.notice()
        if finding.need.managed and not finding.stuck and notice.level is not Level.ERROR:
            notice = notice._replace(level=Level.NOTE, remedy=f"eldp runs `{finding.command}`")
        yield notice
