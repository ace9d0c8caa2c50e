"""RSVP's raw IP sockets, and the packets that go through them (RFC 2205 section 3.1)."""

import random
import socket
from ipaddress import IPv4Address

from eldp.model.host import Link
from eldp.model.packet import IpPacket, fragments, ip_packet
from eldp.signalling.rsvp import codec
from eldp.signalling.rsvp.messages import Message, Path, PathTear, Rejection
from eldp.signalling.rsvp.objects import PROTOCOL, SEND_TTL

_IP_ROUTER_ALERT, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 5, 32, 33
_ROUTER_ALERT_OPTION = bytes((148, 4, 0, 0))
_NETWORK_CONTROL = 48
_BUFFER_SIZE = 8 << 20


def link_socket(link: Link) -> socket.socket:
    """It also takes the Paths that the kernel would forward.

    As it writes its own IP headers, the address given to `sendto` is the next hop.
    """
    new = socket.socket(socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, PROTOCOL)
    try:
        new.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.name.encode())
        new.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        new.setsockopt(socket.IPPROTO_IP, _IP_ROUTER_ALERT, 1)
        for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
            new.setsockopt(socket.SOL_SOCKET, option, _BUFFER_SIZE)
    except OSError:
        new.close()
        raise
    return new


def packets(
    message: Message | Rejection, own: IPv4Address, neighbour: IPv4Address, mtu: int
) -> list[bytes]:
    """Path and PathTear are addressed as the tunnel's data would be; the rest go hop by hop.

    The kernel does not fragment a packet whose header it did not write.
    """
    source, destination, options = own, neighbour, b""
    if isinstance(message, Path | PathTear):
        source, destination = message.sender.address, message.session.endpoint
        options = _ROUTER_ALERT_OPTION
    whole = ip_packet(
        source,
        destination,
        PROTOCOL,
        codec.encode(message),
        ttl=SEND_TTL,
        dscp=_NETWORK_CONTROL,
        options=options,
        identification=random.randint(1, 0xFFFF),
    )
    too_big = IpPacket.decode(whole) if len(whole) > mtu else None
    return list(fragments(too_big, mtu)) if too_big else [whole]
