"""The kernel's label table, and its IP routes with MPLS encapsulation."""

import errno
import os
import socket
import struct
import zlib
from ipaddress import ip_address
from socket import AF_INET, AF_INET6
from typing import Any, NamedTuple

from pyroute2.common import AF_MPLS
from pyroute2.netlink import NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, nlmsg, rtnl
from pyroute2.netlink.rtnl.rtmsg import LWTUNNEL_ENCAP_MPLS, rtmsg

from eldp.kernel.messages import Hop
from eldp.kernel.netlink import HEADER, PROTOCOL, Netlink, build, decode, encode, kind_of
from eldp.kernel.routes import MAIN
from eldp.model.labels import FIRST_UNRESERVED, Stack
from eldp.model.prefix import Address, Prefix

LOOPBACK = 1
POP_HERE = Hop(LOOPBACK, None, (), 1)
"""The kernel pops a label that ends here by sending what lies below to itself."""

_FAMILIES = {4: AF_INET, 6: AF_INET6}
_PROTOCOL_AT, _ATTRIBUTES_AT = HEADER.size + 5, HEADER.size + 12
_DST, _TTL_PROPAGATE = 1, 26
_UNICAST = 1
_BATCH = 512


class _DumpRequest(nlmsg):  # type: ignore[misc]
    """An rtmsg for labels would have a table and a length, which the kernel refuses in a dump."""

    fields = rtmsg.fields


class LabelRoute(NamedTuple):
    hops: tuple[Hop, ...]
    propagates_ttl: bool | None = None
    """None unless the route itself says."""


class LabelTable:
    """Follows who has which label. Only routes that are asked for are decoded."""

    def __init__(self) -> None:
        self.own: set[int] = set()
        """The labels whose route has eldp's protocol number."""
        self.foreign: dict[int, bytes] = {}
        self.events = Netlink(rtnl.RTMGRP_MPLS_ROUTE)  # before the dump, so nothing is missed
        self._requests = Netlink()
        self.read_again()

    def close(self) -> None:
        self.events.socket.close()
        self._requests.socket.close()

    def read_again(self) -> set[int]:
        """Returns the labels that differ."""
        own, foreign = self.own, self.foreign
        self.own, self.foreign = set(), {}
        for raw in self._requests.stream(build(_DumpRequest, family=AF_MPLS), rtnl.RTM_GETROUTE):
            self._take(raw)
        return (own ^ self.own) | {label for label, _ in foreign.items() ^ self.foreign.items()}

    def poll(self) -> set[int]:
        """Takes in the events that wait. Returns their labels."""
        changed: set[int] = set()
        overrun, turns = False, 0
        while overrun or turns < _BATCH:  # what is left from before an overrun is stale
            turns += 1
            try:
                changed.update(map(self._take, self.events.receive(socket.MSG_DONTWAIT)))
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                overrun = True
        if overrun:
            changed |= self.read_again()
        return {label for label in changed if label >= FIRST_UNRESERVED}

    def write(self, label: int, route: LabelRoute) -> None:
        """Raises FileExistsError if the label is someone else's."""
        flags = NLM_F_CREATE | (NLM_F_REPLACE if label in self.own else NLM_F_EXCL)
        for code in self._requests.send_many([encode_label_route(label, route, flags)]):
            raise OSError(code, os.strerror(code))
        self.own.add(label)

    def delete(self, label: int) -> None:
        """The kernel would delete anyone's route, whatever protocol the request names."""
        if label in self.own:
            self._requests.request(_label_message(label, []), rtnl.RTM_DELROUTE)
            self.own.discard(label)

    def _take(self, raw: bytes) -> int:
        label = int.from_bytes(_attribute(raw, _DST)) >> 12
        self.own.discard(label)
        self.foreign.pop(label, None)
        if kind_of(raw) == rtnl.RTM_NEWROUTE and label >= FIRST_UNRESERVED:
            if raw[_PROTOCOL_AT] == PROTOCOL:
                self.own.add(label)
            else:
                self.foreign[label] = raw
        return label


def decode_label_route(raw: bytes) -> LabelRoute:
    message = decode(rtmsg, raw)
    many = message.get_attr("RTA_MULTIPATH") or ()
    hops = [_decode_hop(hop, hop["oif"]) for hop in many]
    propagates = _attribute(raw, _TTL_PROPAGATE)
    return LabelRoute(
        tuple(hops or [_decode_hop(message, message.get_attr("RTA_OIF") or 0)]),
        bool(propagates[0]) if propagates else None,
    )


def _decode_hop(message: Any, ifindex: int) -> Hop:
    via = message.get_attr("RTA_VIA")
    address = ip_address(via["addr"]) if via and via["family"] in _FAMILIES.values() else None
    labels = tuple(entry["label"] for entry in message.get_attr("RTA_NEWDST") or ())
    return Hop(ifindex, address, labels, 1)


def encode_label_route(label: int, route: LabelRoute, flags: int) -> bytes:
    """The kernel has no weights for labels, and refuses a route that gives any."""

    def attrs(hop: Hop) -> list[tuple[str, Any]]:
        return _present(RTA_NEWDST=_entries(hop.labels), RTA_VIA=hop.via and _via(hop.via))

    hops = [{"oif": hop.ifindex, "attrs": attrs(hop)} for hop in route.hops]
    raw = encode(_label_message(label, _next_hops(hops)), rtnl.RTM_NEWROUTE, flags)
    if route.propagates_ttl is not None:  # an attribute that pyroute2 does not know
        raw += struct.pack("HHB3x", 5, _TTL_PROPAGATE, route.propagates_ttl)
    return struct.pack("I", len(raw)) + raw[4:]


def _label_message(label: int, attrs: list[tuple[str, Any]]) -> Any:
    destination = ("RTA_DST", _entries((label,)))
    return build(rtmsg, [destination, *attrs], family=AF_MPLS, proto=PROTOCOL)


class FecTable:
    """One daemon's routes in the main table. Their metric tells them apart, and lets others win."""

    def __init__(self, owner: str) -> None:
        self.metric = 6790 << 16 | zlib.crc32(owner.encode()) & 0xFFFF
        self._requests = Netlink()

    def close(self) -> None:
        self._requests.socket.close()

    def write(self, prefix: Prefix, hops: tuple[Hop, ...]) -> None:
        def attrs(hop: Hop) -> list[tuple[str, Any]]:
            native = hop.via and hop.via.version == prefix.version
            return _present(
                RTA_GATEWAY=native and str(hop.via),
                RTA_VIA=not native and hop.via and _via(hop.via),
                RTA_ENCAP_TYPE=hop.labels and LWTUNNEL_ENCAP_MPLS,
                RTA_ENCAP=hop.labels and {"attrs": [("MPLS_IPTUNNEL_DST", _entries(hop.labels))]},
            )

        scale = min(1, 256 / max(hop.weight for hop in hops))
        described = [
            {"oif": hop.ifindex, "hops": max(round(hop.weight * scale) - 1, 0), "attrs": attrs(hop)}
            for hop in hops
        ]
        message = self._message(prefix, _next_hops(described))
        self._requests.request(message, rtnl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE)

    def delete(self, prefix: Prefix) -> None:
        try:
            self._requests.request(self._message(prefix, []), rtnl.RTM_DELROUTE)
        except ProcessLookupError:  # it went with its link
            return

    def _message(self, prefix: Prefix, attrs: list[tuple[str, Any]]) -> Any:
        key = [("RTA_DST", str(prefix.address)), ("RTA_PRIORITY", self.metric)]
        fields = {"family": _FAMILIES[prefix.version], "dst_len": prefix.length, "table": MAIN}
        return build(rtmsg, key + attrs, proto=PROTOCOL, type=_UNICAST, **fields)


def _next_hops(hops: list[dict[str, Any]]) -> list[tuple[str, Any]]:
    if len(hops) > 1:
        return [("RTA_MULTIPATH", hops)]
    return [("RTA_OIF", hops[0]["oif"]), *hops[0]["attrs"]]


def _present(**attrs: Any) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in attrs.items() if value]


def _via(address: Address) -> dict[str, Any]:
    return {"family": _FAMILIES[address.version], "addr": str(address)}


def _entries(labels: Stack | None) -> list[dict[str, Any]]:
    stack = labels or ()
    return [{"label": label, "bos": place == len(stack)} for place, label in enumerate(stack, 1)]


def _attribute(raw: bytes, wanted: int) -> bytes:
    offset = _ATTRIBUTES_AT
    while offset < len(raw):
        length, kind = struct.unpack_from("HH", raw, offset)
        if kind == wanted:
            return raw[offset + 4 : offset + length]
        offset += length + -length % 4
    return b""
