"""How LSP ping and BFD reach the IP network: this router's address, and UDP sockets."""

import logging
import socket
from collections.abc import Iterator

from eldp.config.oam import OamConfig
from eldp.liveness.udp import udp_socket
from eldp.model.interface import find_interface
from eldp.model.packet import Frame
from eldp.model.prefix import Address
from eldp.oam.datagram import ROUTER_ALERT, Datagram
from eldp.router.api import Node

log = logging.getLogger(__name__)

_DEFAULTS = OamConfig()


def settings_of(node: Node) -> OamConfig:
    return node.config.section(OamConfig) or _DEFAULTS


def addresses_on(node: Node, dev: str) -> list[Address]:
    interface = find_interface(node.host, dev)
    return [own.ip for own in interface.link.addresses] if interface else []


def own_addresses(node: Node, *devs: str) -> Iterator[Address]:
    """Those that others may be able to reach, best first; lastly, those of `devs`."""
    named = (*settings_of(node).sources, node.config.node.router_id)
    yield from (address for address in named if address and node.host.owns(address))
    for dev in ("lo", *devs):
        yield from (a for a in addresses_on(node, dev) if not (a.is_loopback or a.is_link_local))


def has_ipv6() -> bool:
    try:
        udp_socket(6).close()
    except OSError:
        return False
    return True


def send_routed(node: Node, datagram: Datagram) -> bool:
    """Over an LSP if one leads there, and otherwise by the kernel, which can also fragment."""
    if node.send(Frame(b"", b"", (), datagram.encode())):
        return True
    version = datagram.source.version
    try:
        with udp_socket(version, datagram.ttl, datagram.tos) as udp:
            if datagram.alert and version == 4:
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, ROUTER_ALERT[4])
            elif datagram.alert:
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_HOPOPTS, ROUTER_ALERT[6])
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.bind((str(datagram.source), datagram.source_port))
            udp.sendto(datagram.payload, (str(datagram.destination), datagram.port))
    except OSError as error:
        log.debug("cannot send to %s: %s", datagram.destination, error)
        return False
    return True
