"""The router that the benchmark measures, and a frame for each of its roles."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from eldp.model.labels import ELI, FIRST_UNRESERVED, MAX_LABEL, StackEntry
from eldp.model.packet import UDP, Frame, checksum, ip_packet

FLOWS = 4096
SWAPPED, POPPED, OUT = 16009, 16001, 16010
FEC_V4, FEC_V6, CUSTOMER = "198.18.9.0/24", "2001:db8:9::/48", "198.18.10.0/24"
_TTL = 64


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


def _els() -> list[bytes]:
    labels = random.Random(1).sample(range(FIRST_UNRESERVED, MAX_LABEL), FLOWS)
    return [StackEntry(label, bottom=True, ttl=0).encode() for label in labels]


def _frame(labels: Sequence[int], payload: bytes) -> Frame:
    return Frame(bytes(6), b"\x02" + bytes(5), tuple(map(StackEntry, labels)), payload)


def is_routed(frame: Frame) -> bool:
    ip = frame.ip
    return bool(
        ip and ip.ttl == _TTL - 1 and (ip.source.version == 6 or not any(checksum(ip.header)))
    )


def transit(position: int, target: float | None) -> Role:
    below = [*range(17000, 17000 + position - 3), ELI]
    frame = _frame(
        [SWAPPED, *below, 0], udp("198.18.0.1", "198.18.9.1", 38 if position == 3 else 34)
    )

    def is_right(out: Frame) -> bool:
        swapped = out.labels[:-1] == [OUT, *below] and out.stack[0].ttl == _TTL - 1
        return swapped and out.payload == frame.payload

    return Role(f"transit, EL at {position}", frame, 10 + 4 * position, _els(), is_right, target)


def ingress(version: int, target: float | None) -> Role:
    ends = ("198.18.0.1", "198.18.9.1") if version == 4 else ("2001:db8::1", "2001:db8:9::1")

    def is_right(out: Frame) -> bool:
        pushed = out.labels[:2] == [OUT, ELI] and len(out.stack) == 3
        return pushed and out.labels[2] >= FIRST_UNRESERVED and is_routed(out)

    flow_at = 34 if version == 4 else 54
    return Role(
        f"ingress IPv{version}", _frame([], udp(*ends, 50)), flow_at, ports(), is_right, target
    )


def egress(target: float | None) -> Role:
    frame = _frame([POPPED, ELI, 0], udp("198.18.0.1", "198.18.10.1", 38))
    return Role("egress", frame, 22, _els(), lambda out: not out.stack and is_routed(out), target)


ROLES = [transit(3, 0.90), transit(16, 0.85), ingress(4, 0.85), ingress(6, 0.80), egress(0.85)]


def router_settings(entry: str, exits: Sequence[tuple[str, object]]) -> dict[str, Any]:
    """`exits` are interfaces with their next hops. CUSTOMER is for a plain route over them."""

    def paths(*labels: object) -> list[dict[str, Any]]:
        return [{"dev": dev, "via": via, "labels": labels} for dev, via in exits]

    return {
        "node": {"core": [entry, *(dev for dev, _ in exits)], "seed": 1},
        "fec": [{"prefix": [FEC_V4, FEC_V6], "paths": paths(OUT, "EL")}],
        "label": [{"in": SWAPPED, "paths": paths(OUT)}, {"in": POPPED, "pop": True}],
    }
