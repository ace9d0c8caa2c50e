"""What `[ldp]` and `[rsvp]` read alike."""

from ipaddress import IPv4Address
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.reader import Table
from eldp.model.prefix import NEVER_FORWARDED


def unicast_ipv4(value: Any) -> IPv4Address:
    address = reader.address(value)
    if not isinstance(address, IPv4Address) or any(address in p for p in NEVER_FORWARDED):
        raise ValueError('must be a router\'s IPv4 address, such as "198.19.0.2"')
    return address


def ipv4_router_id(root: Table, protocol: str) -> IPv4Address:
    node = root.table("node")
    node.values = {key.lower(): value for key, value in node.values.items()}
    if "router_id" not in node:
        raise node.error("router_id", f"missing; {protocol} needs it, so add an address of lo")
    return node.require("router_id", unicast_ipv4)


def core_interfaces(table: Table, config: Config) -> tuple[str, ...]:
    """The key `interfaces`. Labels are advertised there, so each must take labelled packets."""
    names = table.each("interfaces", reader.interface)
    for name in names:
        if name not in config.node.core:
            raise table.error("interfaces", "not a core interface; add it to node.core", name)
    return tuple(dict.fromkeys(names))
