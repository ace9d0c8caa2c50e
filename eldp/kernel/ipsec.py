"""Reads the IPsec policies that a forwarded packet meets."""

import socket
import struct
from collections import Counter
from ipaddress import ip_address

from eldp.kernel.messages import tolerant
from eldp.kernel.netlink import HEADER, ask, attributes, number
from eldp.model.policy import ANY_PORT, EVERYWHERE, Condition, Fields, IpsecPolicy, Match
from eldp.model.prefix import Prefix
from eldp.steps import Steps, pieces

EVENTS = 0x2 | 0x8  # XFRMGRP_EXPIRE and XFRMGRP_POLICY

_GET_POLICY, _GET_DEFAULT = 21, 40
_TEMPLATES, _POLICY_TYPE, _MARK, _INTERFACE_ID = 5, 16, 21, 31
_OUT, _FORWARD, _BLOCK = 1, 2, 1
_POLICY = struct.Struct("16s16s8sHBBB3xi100xI4xBB6x")
"""`struct xfrm_userpolicy_info`, less its lifetimes."""
_EVERYTHING = Condition(Match(EVERYWHERE[4] | EVERYWHERE[6], EVERYWHERE[4] | EVERYWHERE[6]))
_LAST = 1 << 32


def read_ipsec(skipped: Counter[str]) -> Steps[list[IpsecPolicy]]:
    decode, policies = tolerant(_policies_from, "ipsec", skipped), list[IpsecPolicy]()
    for piece in pieces((yield from ask(socket.NETLINK_XFRM, _GET_POLICY, b"", dump=True)), 32):
        for found in map(decode, piece):
            policies += [IpsecPolicy(True, 0, _EVERYTHING, False)] if found is None else found
        yield None
    for raw in (yield from ask(socket.NETLINK_XFRM, _GET_DEFAULT, bytes(4))):
        if _BLOCK in (defaults := raw[HEADER.size + 1 : HEADER.size + 3]):  # forward, and out
            ways = (bool(way) for way, default in enumerate(defaults) if default == _BLOCK)
            policies += [IpsecPolicy(outbound, _LAST, _EVERYTHING, False) for outbound in ways]
    return policies


def _policies_from(raw: bytes) -> list[IpsecPolicy]:
    """One; or none if it is for what the host receives, a socket, or an xfrm interface."""
    *selector, priority, direction, action = _POLICY.unpack_from(raw, HEADER.size)
    found = attributes(raw, HEADER.size + _POLICY.size)
    if direction not in (_OUT, _FORWARD) or number(found.get(_INTERFACE_ID)):
        return []
    destination, source, ports, family, destination_length, source_length, protocol, dev = selector
    size = {socket.AF_INET: 4, socket.AF_INET6: 16}[family]
    ends = (source, source_length), (destination, destination_length)
    sources, destinations = (frozenset({Prefix.of(ip_address(a[:size]), n)}) for a, n in ends)
    masked = list(struct.iter_unpack("!HH", ports))
    are_ports = protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP)  # not ICMP's type and code
    to, origin = (
        (port, port) if are_ports and mask == 0xFFFF else ANY_PORT for port, mask in masked
    )
    exact = all(mask in (0, 0xFFFF * are_ports) for _, mask in masked)
    exact &= not dev and not any(found.get(_POLICY_TYPE, b"")[:1])
    fields = Fields(protocol=protocol, source_ports=origin, destination_ports=to)
    mark, mask = struct.unpack("II", found.get(_MARK, bytes(8)))
    condition = Condition(Match(sources, destinations, fields), exact, mark, mask)
    bypass = action != _BLOCK and not found.get(_TEMPLATES)
    return [IpsecPolicy(direction == _OUT, priority, condition, bypass)]
