"""The router that the benchmark measures, and a frame for each of its roles."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from ipaddress import ip_address
from typing import Any

from eldp.model.labels import ELI, FIRST_UNRESERVED, MAX_LABEL, StackEntry
from eldp.model.packet import UDP, Frame, checksum, ip_packet

FLOWS = 4096
SWAPPED, POPPED, OUT = 16009, 16001, 16010
FEC_V4, FEC_V6, CUSTOMER = "198.18.9.0/24", "2001:db8:9::/48", "198.18.10.0/24"
SERVICE = 24001
_TTL, _SLICE, _SPI = 64, 3, 0x80


@dataclass(frozen=True)
class Role:
    name: str
    frame: Frame
    flow_at: int
    """The offset of the word that differs between flows."""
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
        transit(3, 0.90, sliced),
        transit(16, 0.85, sliced),
        ingress(4, 0.85, sliced),
        ingress(6, 0.80, sliced),
        egress(0.85, sliced),
    ]


def _is_bridged(out: Frame) -> bool:
    control_word, inner = out.payload[:4], Frame.decode(out.payload[4:]).ip
    return _is_pushed(out, SERVICE) and not any(control_word) and bool(inner and inner.ttl == _TTL)


ROLES = roles()
VPN = replace(ingress(4, 0.80, False, SERVICE), name="VPN ingress")
PSEUDOWIRE = replace(VPN, name="pseudowire ingress", is_right=_is_bridged)


Exits = Sequence[tuple[str, object]]
"""Interfaces with their next hops. CUSTOMER is for a plain route over them."""


def _paths(exits: Exits, *labels: object) -> list[dict[str, Any]]:
    return [{"dev": dev, "via": via, "labels": labels} for dev, via in exits]


def router_settings(entry: str, exits: Exits) -> dict[str, Any]:
    return {
        "node": {"core": [entry, *(dev for dev, _ in exits)], "seed": 1},
        "fec": [{"prefix": [FEC_V4, FEC_V6], "paths": _paths(exits, OUT, "EL")}],
        "label": [{"in": SWAPPED, "paths": _paths(exits, OUT)}, {"in": POPPED, "pop": True}],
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
