"""Ports on which XDP cannot be shown the frames as they were on the wire.

Their tags are out of its sight, or their packets are merged, so the kernel gets a say: see
PORT_VIA_TC in bpf/tables.h.
"""

from collections.abc import Iterable, Iterator

from eldp.config.load import Config
from eldp.features.offloads.needs import AGAINST_NATIVE, STRIPPING, Finding
from eldp.model.forwarding import Role
from eldp.model.host import Host
from eldp.model.interface import HIDING_TAGS, find_interface
from eldp.model.notice import Level, Notice
from eldp.router.interfaces import assignments


def with_fixed_offloads(findings: Iterable[Finding]) -> set[int]:
    """The ports whose drivers insist. One that eldp is told to leave alone stays as it is."""
    needs = (finding.need for finding in findings if finding.stuck and finding.need.managed)
    return {need.port.index for need in needs if need.offload in (*AGAINST_NATIVE, *STRIPPING)}


def hidden_tags(host: Host, config: Config) -> Iterator[Notice | None]:
    """What cannot work on a bridge and its like. None is a pause."""
    for name, assignment in assignments(config).items():
        yield None
        interface = find_interface(host, name)
        if not interface or (trunk := interface.trunk).kind not in HIDING_TAGS:
            continue
        why = f"XDP sees no tags on a {trunk.kind}"
        if interface.vlan:
            device = f"ip link add {name} link {trunk.name} up type vlan id {interface.vlan}"
            yield Notice(Level.WARNING, name, f"{why}, so it gets no frames", f"run `{device}`")
        elif assignment.role is Role.CIRCUIT:
            text = f"{why}, so the pseudowire drops tagged frames"
            yield Notice(Level.WARNING, name, text, "name the device below it, or a veth")
        elif above := [k.name for k in host.links.values() if k.vlan and k.parent == trunk.index]:
            text = f"{why}, so it drops those frames for {min(above)} that it would forward"
            remedy = f"put the untagged frames in a VLAN too, and name that in place of {name}"
            yield Notice(Level.WARNING, name, text, remedy)
