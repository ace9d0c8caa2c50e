"""A closed loop over veth: one link into a forwarder, and four back to the tester."""

import contextlib
import os
import socket
import time
from collections.abc import Iterator, Sequence

from bench.roles import Role
from bench.tester import Tester
from eldp.datapath.libbpf import Program
from eldp.errors import EldpError
from eldp.kernel.programs import Swap, attached_xdp, swap_xdp
from eldp.lab import End, Lab

FRAMES = 200
_SETTLE, _WINDOW = 0.005, 0.025
_LEAST_TURNS, _PATIENCE = 4096, 5
_BUDGET, _DEADLINE = 1_000_000_000, 60
_SOL_PACKET, _QDISC_BYPASS = 263, 20


def ifindex(end: End) -> int:
    with end.node.entered():
        return socket.if_nametoindex(end.dev)


class Loop:
    def __init__(self, lab: Lab, name: str, *, queues: int = 1) -> None:
        self.router, self._host = lab.router(name), lab.host(f"{name} tester")
        self._host.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self.router.sysctl("ipv6/conf/default/disable_ipv6", 1)
        links = [
            lab.link(self._host, self.router, queues=queues, addressed=False) for _ in range(5)
        ]
        (self._feed, self.entry), *self.exits = links
        self.tester = Tester()
        self.tester.set(entry=ifindex(self._feed), exits=[ifindex(near) for _, near in self.exits])
        for far, near in links:
            self.router.ip(
                f"address add {near.address}/30 dev {near.dev}",
                f"neighbour add {far.address} lladdr {far.mac.hex(':')} dev {near.dev}",
            )
        with self.router.entered():
            for key, (_, near) in enumerate(self.exits):
                device = socket.if_nametoindex(near.dev).to_bytes(4, "little")
                self.tester.maps["devices"].put(key.to_bytes(4, "little"), device)
        program = self.tester.program("tester")
        for far, _ in self.exits:
            with self._host.entered():
                _attach(far, None, program)

    def route(self, prefix: str) -> None:
        """Adds a kernel route over the four links."""
        hops = " ".join(f"nexthop via {far.address}" for far, _ in self.exits)
        self.router.sysctl("ipv4/fib_multipath_hash_policy", 1)
        self.router.ip(f"route add {prefix} {hops}")

    def attached(self) -> Program:
        with self.router.entered():
            found = attached_xdp(ifindex(self.entry))
        assert found and found[0] == "native"
        return Program.open(found[1])

    def swap_in(self, program: Program) -> None:
        with self.router.entered():
            _attach(self.entry, self.attached(), program)

    @contextlib.contextmanager
    def circulating(self, role: Role, cores: Sequence[int] = (0,)) -> Iterator[None]:
        """Seeds frames on each core, where the kernel then keeps them, and moves out of the way."""
        self.tester.allow(_BUDGET, _DEADLINE)
        frame, allowed = self.tester.send(role, self.entry.mac), os.sched_getaffinity(0)
        try:
            with self._host.socket(socket.AF_PACKET, socket.SOCK_RAW) as seeder:
                seeder.setsockopt(_SOL_PACKET, _QDISC_BYPASS, 1)  # picks the queue by the core
                seeder.bind((self._feed.dev, 0))
                for core in cores:
                    os.sched_setaffinity(0, {core})
                    for _ in range(FRAMES):
                        seeder.send(frame)
            os.sched_setaffinity(0, allowed - set(cores) or allowed)
            yield
        finally:
            self.tester.set(budget=0)
            os.sched_setaffinity(0, allowed)
            time.sleep(_SETTLE)

    def rate(self, role: Role, *, check: bool = True) -> float:
        """Packets a second. With `check`, a sample of the frames that came back must be right."""
        self.tester.send(role, self.entry.mac)
        self._watch(_SETTLE)
        self.tester.take_samples()
        rate, samples = self._watch(_WINDOW), self.tester.take_samples()
        if check and (wrong := [frame for frame in samples if not role.is_right(frame)]):
            raise EldpError(f"{self.router.name}, {role.name}: a frame came out as {wrong[0]}")
        return rate

    def _watch(self, seconds: float) -> float:
        """For longer if need be, until every frame has gone round: a virtual core may stall."""
        before, started = self.tester.turns(), time.perf_counter()
        while time.perf_counter() - started < _PATIENCE:
            time.sleep(seconds)
            if (turns := self.tester.turns() - before) >= _LEAST_TURNS:
                return turns / (time.perf_counter() - started)
        raise EldpError(f"{self.router.name}: the frames were lost")


def _attach(end: End, old: Program | None, new: Program) -> None:
    (error,) = swap_xdp(ifindex(end), Swap("native", old.fd if old else None, new.fd))
    if error:
        raise error
