"""The router that the benchmark measures, and a frame for each of its roles."""

import random
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from ipaddress import ip_address
from typing import Any

from eldp.model.labels import ELI, FIRST_UNRESERVED, MAX_LABEL, StackEntry
from eldp.model.packet import UDP, Frame, checksum, ip_packet

FLOWS = 4096
SWAPPED, POPPED, OUT, TUNNELLED, TUNNEL = 16009, 16001, 16010, 16011, 16012
FEC_V4, FEC_V6, CUSTOMER = "198.18.9.0/24", "2001:db8:9::/48", "198.18.10.0/24"
BEYOND, SERVICE = "198.18.11.0/24", 24001
_ESP, _GRE, _GTP_U_PORT, _MORE_FRAGMENTS = 50, 47, 2152, 0x2000
_TTL, _SLICE, _SPI = 64, 3, 0x80


@dataclass(frozen=True)
class Role:
    name: str
    frame: Frame
    flow_at: int
    """The offset of the bytes that differ between flows: eight at most."""
    flows: Sequence[bytes]
    is_right: Callable[[Frame], bool]
    """Judges a frame that came out."""
    target: float | None = None


def udp(source: str, destination: str, size: int) -> bytes:
    ends = ip_address(source), ip_address(destination)
    length = size - (20 if ends[0].version == 4 else 40)
    datagram = (bytes(4) + length.to_bytes(2)).ljust(length, b"\0")
    return ip_packet(*ends, UDP, datagram, ttl=_TTL)


def ports() -> list[bytes]:
    return [(20000 + flow).to_bytes(2) + (9).to_bytes(2) for flow in range(FLOWS)]


def _els(sliced: bool) -> list[bytes]:
    choices = (
        range(_SLICE << 16, _SLICE + 1 << 16) if sliced else range(FIRST_UNRESERVED, MAX_LABEL)
    )
    labels = random.Random(1).sample(choices, FLOWS)
    return [StackEntry(label, bottom=True, ttl=_SPI * sliced).encode() for label in labels]


def _frame(labels: Sequence[int], payload: bytes) -> Frame:
    return Frame(bytes(6), b"\x02" + bytes(5), tuple(map(StackEntry, labels)), payload)


def is_routed(frame: Frame) -> bool:
    ip = frame.ip
    return bool(
        ip and ip.ttl == _TTL - 1 and (ip.source.version == 6 or not any(checksum(ip.header)))
    )


def _is_pushed(frame: Frame, *below: int) -> bool:
    labels = frame.labels
    return labels[:2] + labels[3:] == [OUT, ELI, *below] and labels[2:3] >= [FIRST_UNRESERVED]


def transit(position: int, target: float, sliced: bool) -> Role:
    below = [*range(17000, 17000 + position - 3), ELI]
    frame = _frame(
        [SWAPPED, *below, 0], udp("198.18.0.1", "198.18.9.1", 38 if position == 3 else 34)
    )

    def is_right(out: Frame) -> bool:
        swapped = out.labels[:-1] == [OUT, *below] and out.stack[0].ttl == _TTL - 1
        return swapped and out.payload == frame.payload

    name = f"transit, EL at {position}"
    return Role(name, frame, 10 + 4 * position, _els(sliced), is_right, target)


def ingress(version: int, target: float, sliced: bool, *below: int) -> Role:
    ends = ("198.18.0.1", "198.18.9.1") if version == 4 else ("2001:db8::1", "2001:db8:9::1")

    def is_right(out: Frame) -> bool:
        if not (_is_pushed(out, *below) and is_routed(out)):
            return False
        return bool(out.labels[2] >> 16 == _SLICE and out.stack[2].ttl & _SPI) == sliced

    flow_at = 34 if version == 4 else 54
    return Role(
        f"ingress IPv{version}", _frame([], udp(*ends, 50)), flow_at, ports(), is_right, target
    )


def egress(target: float, sliced: bool) -> Role:
    def is_right(out: Frame) -> bool:
        return not out.stack and is_routed(out)

    frame = _frame([POPPED, ELI, 0], udp("198.18.0.1", "198.18.10.1", 38))
    return Role("egress", frame, 22, _els(sliced), is_right, target)


def roles(sliced: bool = False) -> list[Role]:
    return [
        transit(3, 0.90 if sliced else 0.96, sliced),
        transit(16, 0.85, sliced),
        ingress(4, 0.85 if sliced else 0.90, sliced),
        ingress(6, 0.80 if sliced else 0.90, sliced),
        egress(0.85 if sliced else 0.90, sliced),
    ]


def _swap_and_push() -> Role:
    frame = _frame([TUNNELLED, ELI, 0], udp("198.18.0.1", "198.18.9.1", 38))

    def is_right(out: Frame) -> bool:
        return out.labels[:-1] == [TUNNEL, OUT, ELI] and out.payload == frame.payload

    return Role("swap and push", frame, 22, _els(False), is_right, 0.88)


def _without_el() -> Role:
    frame = _frame([SWAPPED], udp("198.18.0.1", "198.18.9.1", 46))
    name = "transit with no EL"
    return Role(name, frame, 38, ports(), lambda out: out.labels == [OUT], 0.86)


def _ingress_of(name: str, packet: bytes, flow_at: int, flows: Sequence[bytes]) -> Role:
    is_right = ingress(4, 0, False).is_right
    return Role(f"ingress of {name}", _frame([], packet), flow_at, flows, is_right, 0.86)


def _tunnel(name: str, protocol: int, start: bytes) -> Role:
    """Its flows differ in the word that follows `start`."""
    ends = ip_address("198.18.0.1"), ip_address("198.18.9.1")
    packet = ip_packet(*ends, protocol, start.ljust(30, b"\0"), ttl=_TTL)
    return _ingress_of(name, packet, 34 + len(start), ports())


def _fragments() -> Role:
    """Only addresses tell their flows apart, so these differ in checksum and source."""

    def fragment(flow: int) -> bytes:
        packet = bytearray(udp(str(ip_address("198.18.16.0") + flow), "198.18.9.1", 50))
        packet[6:8], packet[10:12] = _MORE_FRAGMENTS.to_bytes(2), bytes(2)
        packet[10:12] = checksum(bytes(packet[:20]))
        return bytes(packet)

    return _ingress_of("fragments", fragment(0), 24, [fragment(n)[10:16] for n in range(FLOWS)])


def _tagged() -> Role:
    """It stands for what is taken out of line."""
    role = _ingress_of("a tagged frame", udp("198.18.0.1", "198.18.9.1", 46), 38, ports())
    return replace(role, frame=role.frame._replace(vlans=(0,)), target=None)


def _over_an_lsp() -> Role:
    """To the data plane it is what a labelled BGP route is: its own label, under an LSP's."""
    frame = _frame([], udp("198.18.0.1", "198.18.11.1", 50))
    return replace(VPN, name="a labelled route over an LSP", frame=frame, target=None)


def _is_bridged(out: Frame) -> bool:
    control_word, inner = out.payload[:4], Frame.decode(out.payload[4:]).ip
    return _is_pushed(out, SERVICE) and not any(control_word) and bool(inner and inner.ttl == _TTL)


ROLES = roles()
VPN = replace(ingress(4, 0.80, False, SERVICE), name="VPN ingress")
PSEUDOWIRE = replace(VPN, name="pseudowire ingress", is_right=_is_bridged)
OVER_AN_LSP = _over_an_lsp()
KINDS = [
    _swap_and_push(),
    _without_el(),
    _tunnel("ESP", _ESP, b""),
    _tunnel("GTP-U", UDP, struct.pack("!4H2BH", *[_GTP_U_PORT] * 2, 30, 0, 0x30, 0xFF, 14)),
    _fragments(),
    replace(_tunnel("GRE", _GRE, bytes.fromhex("2000 0800")), target=None),
    _tagged(),
    OVER_AN_LSP,
]


Exits = Sequence[tuple[str, object]]
"""Interfaces with their next hops. CUSTOMER is for a plain route over them."""


def _paths(exits: Exits, *labels: object) -> list[dict[str, Any]]:
    return [{"dev": dev, "via": via, "labels": labels} for dev, via in exits]


def router_settings(entry: str, exits: Exits) -> dict[str, Any]:
    return {
        "node": {"core": [entry, *(dev for dev, _ in exits)], "seed": 1},
        "fec": [
            {"prefix": [FEC_V4, FEC_V6], "paths": _paths(exits, OUT, "EL")},
            {"prefix": BEYOND, "over": "198.18.9.1", "service_label": SERVICE},
        ],
        "label": [
            {"in": SWAPPED, "paths": _paths(exits, OUT)},
            {"in": TUNNELLED, "paths": _paths(exits, TUNNEL, OUT)},
            {"in": POPPED, "pop": True},
        ],
    }


def vpn_settings(entry: str, exits: Exits) -> dict[str, Any]:
    return {
        "node": {"core": [dev for dev, _ in exits], "seed": 1},
        "vrf": [{"name": "blue", "interfaces": entry}],
        "fec": [{"vrf": "blue", "prefix": FEC_V4, "paths": _paths(exits, OUT, "EL", SERVICE)}],
    }


def pseudowire_settings(entry: str, exits: Exits) -> dict[str, Any]:
    paths = _paths(exits, OUT, "EL", SERVICE)
    return {
        "node": {"core": [dev for dev, _ in exits], "seed": 1},
        "pseudowire": [{"dev": entry, "in": SERVICE, "control_word": True, "paths": paths}],
    }


def everything_settings(entry: str, exits: Exits) -> dict[str, Any]:
    """Every feature that is compiled in. Each packet is in a slice, and is counted for marking."""
    settings, tagged = router_settings(entry, exits), _paths(exits, OUT, SERVICE)
    settings["node"]["adaptive"] = True
    return settings | {
        "slicing": {"slid_bits": 4, "mark_bit": 1, "sample_bit": 2, "sample_interval": 100_000},
        "slice": [{"id": _SLICE, "match": {"dscp": 0}}],
        "vrf": [{"name": "blue", "interfaces": f"{entry}.2", "label": SERVICE}],
        "pseudowire": [{"dev": f"{entry}.3", "in": SERVICE + 1, "paths": tagged}],
        "p2mp": [{"name": "tv", "in": SERVICE + 2, "branches": {"paths": tagged}}],
    }
