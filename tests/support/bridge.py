"""Several nodes of a lab on one Ethernet segment."""

from dataclasses import replace
from ipaddress import IPv4Address


def bridged(lab, *nodes):
    """Each node's end on a new bridge, with rising MAC addresses, in 198.18.1.0/24."""
    switch, ends = lab.host("switch"), []
    switch.ip("link add lan up type bridge mcast_snooping 0")
    for number, node in enumerate(nodes, 1):
        end, port = lab.link(node, switch, addressed=False)
        ends.append(replace(end, address=IPv4Address(f"198.18.1.{number}"), tap=(switch, port.dev)))
        switch.ip(f"link set {port.dev} master lan")
        node.ip(f"address add {ends[-1].address}/24 dev {end.dev}")
    return ends
