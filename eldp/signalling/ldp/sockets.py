"""LDP's sockets: UDP for hellos and TCP for sessions."""

import contextlib
import errno
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv4Address

from eldp.config.ldp import LdpConfig
from eldp.config.secret import Secret
from eldp.errors import EldpError
from eldp.kernel.limits import enlarge_buffers
from eldp.kernel.steering import UNSTEERED
from eldp.model.host import Link
from eldp.model.prefix import Prefix
from eldp.signalling import tcp_md5
from eldp.signalling.ldp.messages import PORT

ALL_ROUTERS = IPv4Address("224.0.0.2")

_NETWORK_CONTROL = 0xC0
_IP_FREEBIND = 15


@contextlib.contextmanager
def _opening(kind: int) -> Iterator[socket.socket]:
    """Its packets stay out of LSPs: a session must not rest on the labels that it repairs."""
    with contextlib.ExitStack() as on_failure:
        new = on_failure.enter_context(socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK))
        new.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, UNSTEERED)
        new.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
        new.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        new.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
        yield new
        on_failure.pop_all()


def link_socket(link: Link) -> socket.socket:
    """One for each interface, as the kernel limits the groups that a socket may join."""
    group = struct.pack("4s4xi", ALL_ROUTERS.packed, link.index)
    with _opening(socket.SOCK_DGRAM) as new:
        new.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.name.encode())
        new.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        new.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        new.bind((str(ALL_ROUTERS), PORT))
    return new


def targeted_socket(config: LdpConfig) -> socket.socket:
    with _opening(socket.SOCK_DGRAM) as new:
        enlarge_buffers(new)  # all targeted neighbours share it
        new.bind((str(config.transport_address), PORT))
    return new


def keys_of(config: LdpConfig) -> dict[Prefix, Secret]:
    keys = {Prefix.of(n.address): n.password for n in config.neighbors.values() if n.password}
    return keys | {Prefix.parse("0.0.0.0/0"): config.password} if config.password else keys


def listener(config: LdpConfig, *, bind: bool = True) -> socket.socket:
    """It has all its keys before it listens, so no unsigned connection slips in."""
    with _opening(socket.SOCK_STREAM) as new:
        new.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for peers, key in keys_of(config).items():
            tcp_md5.set_key(new, peers, key)
        if bind:
            new.bind((str(config.transport_address), PORT))
    return new


def reserve(config: LdpConfig, running: LdpConfig | None) -> contextlib.ExitStack:
    """Binds the ports that `running` does not have. Nothing listens, so no peer notices."""
    if running and running.transport_address != config.transport_address:
        running = None
    with explained(config), contextlib.ExitStack() as held:
        held.enter_context(listener(config, bind=not running))
        if config.uses_targeted and not (running and running.uses_targeted):
            held.enter_context(targeted_socket(config))
        return held.pop_all()


@contextlib.contextmanager
def explained(config: LdpConfig) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "" if error.errno == errno.ENOMEM else "; is another LDP daemon running?"
        raise EldpError(
            f"cannot open LDP's port 646 on {config.transport_address}: {error.strerror}{hint}"
        ) from None


def connector(config: LdpConfig, peer: IPv4Address) -> socket.socket:
    with _opening(socket.SOCK_STREAM) as new:
        if key := config.password_for(peer):
            tcp_md5.set_key(new, Prefix.of(peer), key)
        new.bind((str(config.transport_address), 0))
    return new
