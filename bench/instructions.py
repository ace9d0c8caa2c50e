"""Nanoseconds a packet by BPF_PROG_TEST_RUN, less those of an empty program."""

from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import Any

from bench.figure import Figure
from bench.roles import (
    CUSTOMER,
    PSEUDOWIRE,
    ROLES,
    VPN,
    Exits,
    Role,
    everything_settings,
    pseudowire_settings,
    roles,
    router_settings,
    vpn_settings,
)
from bench.tester import Tester
from eldp.datapath.libbpf import Program, RunResult
from eldp.errors import EldpError
from eldp.lab.standalone import MAC, Standalone
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Route, Source
from eldp.rib.rib import Update

ROUNDS = 15
REPEATS = 200_000
_XDP_REDIRECT = 4


def timed(program: Program, frame: bytes, repeats: int) -> tuple[float, bytes]:
    """Nanoseconds a repeat, by the kernel's count, and the last frame."""
    result = program.run(frame, repeats)
    return result.nanoseconds, result.frame


def measure() -> Iterator[Figure]:
    yield from _costs(router_settings, ROLES)
    yield from _costs(vpn_settings, [VPN])
    yield from _costs(pseudowire_settings, [PSEUDOWIRE])
    yield from _costs(everything_settings, roles(sliced=True), ", everything on")


def _costs(
    settings: Callable[[str, Exits], dict[str, Any]], cases: list[Role], suffix: str = ""
) -> Iterator[Figure]:
    replay = Replay(settings)
    for role in cases:
        yield Figure.median(role.name + suffix, [replay.cost(role) for _ in range(ROUNDS)], "ns")


class Replay:
    """Gives a router's program the same frame again and again, of one flow after another."""

    def __init__(self, settings: Callable[[str, Exits], dict[str, Any]]) -> None:
        exits = [(f"core{n}", ip_address(f"198.18.{n}.2")) for n in range(1, 5)]
        self._router = router = Standalone(settings("core0", exits))
        plain = Route(tuple(Path(via, dev) for dev, via in exits), Action.PLAIN)
        router.announce(Source.IP, Update({Prefix.parse(CUSTOMER): plain}))
        router.receive_on("core0")
        self._tester = Tester()
        self._replay, self._empty = map(self._tester.program, ("replay", "empty"))

    def cost(self, role: Role, *, sent: bool = True) -> float:
        """Without `sent`, the program is to hand each frame to another core."""
        router, frame = self._router, self._tester.send(role, MAC)
        before = router.loads().ever.packets
        verdict, out, cost = self._run(router.dataplane.program, frame)
        forwarded = router.loads().ever.packets - before
        right = role.is_right(Frame.decode(out)) == sent and forwarded == sent * REPEATS
        if verdict != _XDP_REDIRECT or not right:
            raise EldpError(f"{role.name}: some repeats did not do the whole job")
        return cost - self._run(self._empty, frame).nanoseconds

    def _run(self, subject: Program, frame: bytes) -> RunResult:
        self._tester.maps["subjects"].put(bytes(4), subject.fd.to_bytes(4, "little"))
        return self._replay.run(frame, REPEATS)
