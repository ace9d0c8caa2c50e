"""From the name of an interface to the devices that carry its frames."""

from typing import NamedTuple

from eldp.model.host import Host, Link

HIDING_TAGS = frozenset({"bridge", "ipvlan", "ipvtap", "macvlan", "macvtap", "openvswitch", "team"})
"""Kinds of link that get a frame from one below, after the kernel has taken its tag out."""


class Interface(NamedTuple):
    """A name in the configuration, taken down to the devices that carry its frames."""

    link: Link
    """What has its addresses and neighbours."""
    trunk: Link
    """What its tag is sent on: `link`, unless that is a VLAN device."""
    vlan: int
    members: tuple[Link, ...]
    """Of `trunk`, if that is a bond."""

    @property
    def devices(self) -> tuple[Link, ...]:
        return self.members if self.trunk.kind == "bond" else (self.trunk,)


def find_interface(host: Host, name: str) -> Interface | None:
    """`eth0.100` is a VLAN device if there is one, and otherwise a tag that eldp alone handles."""
    base, _, digits = name.rpartition(".")
    if link := host.links.get(name):
        trunk = (link.vlan and host.link_at(link.parent)) or link
        if trunk.vlan or trunk.kind in HIDING_TAGS:  # a program on that would not read this tag
            trunk = link
        vlan = link.vlan if trunk is not link else 0
    elif (link := host.links.get(base)) and digits.isdecimal() and 1 <= int(digits) <= 4094:
        trunk, vlan = link, int(digits)
    else:
        return None
    return Interface(link, trunk, vlan, host.members_of(trunk) if trunk.kind == "bond" else ())
