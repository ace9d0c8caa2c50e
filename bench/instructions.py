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
from eldp.datapath.libbpf import Program
from eldp.errors import EldpError
from eldp.lab.standalone import MAC, Standalone
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Route, Source
from eldp.rib.rib import Update

ROUNDS = 15
REPEATS = 200_000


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
    exits = [(f"core{n}", ip_address(f"198.18.{n}.2")) for n in range(1, 5)]
    router = Standalone(settings("core0", exits))
    plain = Route(tuple(Path(via, dev) for dev, via in exits), Action.PLAIN)
    router.announce(Source.IP, Update({Prefix.parse(CUSTOMER): plain}))
    router.receive_on("core0")
    tester = Tester()
    replay, empty = tester.program("replay"), tester.program("empty")

    def run(subject: Program, frame: bytes) -> tuple[float, bytes]:
        tester.maps["subjects"].put(bytes(4), subject.fd.to_bytes(4, "little"))
        return timed(replay, frame, REPEATS)

    for role in cases:
        frame, costs = tester.send(role, MAC), []
        before = router.loads().ever.packets
        for _ in range(ROUNDS):
            cost, out = run(router.dataplane.program, frame)
            costs.append(cost - run(empty, frame)[0])
        forwarded = router.loads().ever.packets - before
        if forwarded != ROUNDS * REPEATS or not role.is_right(Frame.decode(out)):
            raise EldpError(f"{role.name}: some repeats did not do the whole job")
        yield Figure.median(role.name + suffix, costs, "ns")
