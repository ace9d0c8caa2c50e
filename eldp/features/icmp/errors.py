"""Sends an ICMP error, from an address and by a way that belong to the packet's own table."""

import contextlib
import socket
from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address

from eldp.features.icmp.packets import Problem, deserves_error, error_packet
from eldp.model.forwarding import Port, Role
from eldp.model.host import Link
from eldp.model.interface import find_interface
from eldp.model.labels import ELI, FIRST_UNRESERVED, StackEntry
from eldp.model.packet import Frame
from eldp.model.prefix import Address, Prefix
from eldp.model.route import BLACKHOLE, Action
from eldp.router.core import Core

_NOBODY = IPv4Address("192.0.0.8")
"""RFC 7600's source for a router that has no IPv4 address."""
_COUNTED_AS = {Problem.TIME_EXCEEDED: "time_exceeded", Problem.TOO_BIG: "too_big"}
_UNREACHABLE = "unreachable"


class Errors:
    def __init__(self, node: Core) -> None:
        self.sent: Counter[str] = Counter(dict.fromkeys((*_COUNTED_AS.values(), _UNREACHABLE), 0))
        self._node = node

    def send(self, problem: Problem, port: Port, frame: Frame, mtu: int = 0) -> None:
        """About a frame that arrived on `port`."""
        node, packet = self._node, frame.ip
        if node.config.node.icmp == "off" or not packet or mtu < 0:
            return
        vrf, source = self._vrf_of(frame) if frame.stack else port.vrf, packet.source
        if not deserves_error(problem, frame, packet) or self._is_broadcast(source):
            return
        if problem is Problem.NO_ROUTE and self._is_blackholed(packet.destination, vrf):
            return
        if problem is Problem.NO_ROUTE and source.is_link_local:
            problem = Problem.BEYOND_SCOPE
        sender = self._sender(port, vrf, source)
        error = Frame(b"", b"", (), error_packet(problem, sender, packet, frame.stack, mtu))
        if frame.stack:
            sent = self._send_about_labelled(error, port, frame, vrf)
        elif port.role is Role.HOST and vrf:  # the VRF's own packet
            node.packets.hand_up("local", error, port)
            sent = True
        elif port.role is Role.HOST:
            sent = self._route(error)
        else:  # only the customer knows where its addresses are
            sent = (not vrf and self._route(error)) or self._return(error, port, frame)
        self.sent[_COUNTED_AS.get(problem, _UNREACHABLE)] += sent

    def _vrf_of(self, frame: Frame) -> str | None:
        """Below a label that is switched, a VPN label is another router's, whatever its value."""
        for label in _forwarding_labels(frame):
            entry = self._node.rib.labels.best.get(label)
            if label >= FIRST_UNRESERVED and not (entry and entry.route.action is Action.POP):
                return entry.route.vrf if entry else None
        return None

    def _is_blackholed(self, address: Address, vrf: str | None) -> bool:
        found = self._node.rib.lookup(Prefix.of(address), vrf)
        return bool(found and found[1].route == BLACKHOLE)

    def _is_broadcast(self, address: Address) -> bool:
        links = self._node.host.links
        return address.version == 4 and any(
            Prefix.of(address, length) in links.by_subnet
            for length in links.subnet_lengths
            if length < 31 and not (int(address) + 1) % (1 << 32 - length)
        )

    # Where it comes from

    def _sender(self, port: Port, vrf: str | None, to: Address) -> Address:
        if port.role is Role.HOST and not vrf and self._node.host.owns(to):
            return to
        for own in self._addresses(port, vrf):
            in_scope = not own.is_link_local or (to.is_link_local and port.role is not Role.CORE)
            if own.version == to.version and in_scope and not own.is_loopback and own != to:
                return own
        if to.version == 4:
            return _NOBODY
        return IPv6Address(f"::ffff:{self._sender(port, vrf, _NOBODY)}")  # RFC 4798 section 3

    def _addresses(self, port: Port, vrf: str | None) -> Iterator[Address]:
        """Of this table alone, and first those of the interface that the packet came in on."""
        host, router_id = self._node.host, self._node.config.node.router_id

        def addresses_of(link: Link) -> Iterator[Address]:
            if host.customers.vrf_of.get(link.name) == vrf if vrf else host.is_global(link):
                yield from (own.ip for own in link.addresses)

        if interface := find_interface(host, port.name):
            yield from addresses_of(interface.link)
        if router_id and not vrf:
            yield router_id
        for name in host.customers.links.get(vrf, ()) if vrf else host.links:
            yield from (own for own in addresses_of(host.links[name]) if not own.is_link_local)

    # How it travels

    def _send_about_labelled(self, error: Frame, port: Port, about: Frame, vrf: str | None) -> bool:
        """The global table must not see a customer's address."""
        way = self._node.config.node.icmp
        if way == "back" and not vrf:
            return self._route(error)
        # Below a service label the source means something only at the far end.
        if way == "auto" and not vrf and len(_forwarding_labels(about)) <= 1 and self._route(error):
            return True
        along = error._replace(stack=_renewed(about.stack))  # RFC 3032 section 2.3.2
        fate = self._node.packets.forward(along, port)
        return _send_by_kernel(error) if fate.verdict == "kernel" else not fate.dropped

    def _route(self, error: Frame) -> bool:
        """By the global table. False if that has no way, or one that discards the packet."""
        packet = error.ip
        assert packet
        found = self._node.rib.lookup(Prefix.of(packet.destination))
        if found and found[1].route.action in (Action.FORWARD, Action.DROP):
            return self._node.send(error)
        return _send_by_kernel(error)

    def _return(self, error: Frame, port: Port, about: Frame) -> bool:
        """To the neighbour that sent the packet."""
        tags = (port.vlan,) if port.vlan else ()
        reply = error._replace(destination=about.source, source=port.mac, vlans=tags)
        return self._node.send_frame(port.ifindex, reply.encode())


def _forwarding_labels(frame: Frame) -> list[int]:
    labels = frame.labels
    return [n for above, n in zip([0, *labels], labels, strict=False) if ELI not in (above, n)]


def _renewed(stack: tuple[StackEntry, ...]) -> tuple[StackEntry, ...]:
    """The stack with fresh TTLs. An EL's TTL field is none."""
    above = [0, *(entry.label for entry in stack)]
    return tuple(e if a == ELI else e._replace(ttl=255) for a, e in zip(above, stack, strict=False))


def _send_by_kernel(error: Frame) -> bool:
    """The socket is bound, since only such a one is kept from the customers' subnets."""
    packet = error.ip
    assert packet
    family = socket.AF_INET if packet.source.version == 4 else socket.AF_INET6
    with (
        contextlib.suppress(OSError),
        socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw,
    ):
        raw.bind((str(packet.source), 0))
        raw.sendto(error.payload, socket.MSG_DONTWAIT, (str(packet.destination), 0))
        return True
    return False
