"""The demo's network, and what it measures: the same flows, without entropy labels and with."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from eldp.lab.lab import End, Lab
from eldp.lab.router import Router, Settings
from eldp.lab.traffic import Flows, tcp_transfer
from eldp.lab.waiting import wait_for
from eldp.model.labels import EL, StackEntry
from eldp.model.packet import UDP

DIAGRAM = """\
h1 ── pe1 ── p1 ═══ p2 ═══ pe2 ── h2
     push   swap    pop    pop the pair"""
_TCP_BYTES = 4 << 20


@dataclass(frozen=True)
class Round:
    entropy: bool
    sent: int
    lost: int
    tcp_bytes: int
    stacks: dict[str, tuple[StackEntry, ...]]
    """Of one packet, as captured on each hop."""
    loads: dict[str, int]
    """Packets on each parallel link, by the counters."""
    routes: dict[str, int]
    """Packets on each of the four ways through both stages, by the captures."""

    @property
    def balanced(self) -> bool:
        """Whether each way has its quarter, within five standard deviations."""
        margin = 5 * (self.sent * 3 / 16) ** 0.5
        return all(abs(count - self.sent / 4) <= margin for count in self.routes.values())


class DemoNetwork:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self.h1, self.h2 = lab.host("h1"), lab.host("h2")
        self.routers = pe1, p1, p2, pe2 = [lab.router(name) for name in ("pe1", "p1", "p2", "pe2")]
        self.near, self.far = lab.link(self.h1, pe1), lab.link(self.h2, pe2)
        self.hops = [
            [lab.link(a, b, tap=True) for _ in range(1 if a is pe1 else 2)]
            for a, b in pairwise((pe1, p1, p2, pe2))
        ]
        for host, gateway in (self.near, self.far):
            host.node.ip(f"route add default via {gateway.address}")

    def measure(self, flows: int, entropy: bool) -> Round:
        settings = self._settings(entropy)
        if self.routers[0].daemon is None:
            self._lab.start(settings)
        else:
            for router, configuration in settings.items():
                router.reload(configuration)
        source, destination = self.near[0].address, self.far[0].address
        tcp_transfer(self.h1, self.h2, destination, _TCP_BYTES)
        with ExitStack() as stack:
            captures = [[stack.enter_context(a.capture()) for a, _ in hop] for hop in self.hops]
            traffic = stack.enter_context(Flows(self.h1, source, self.h2, destination))
            wait_for(self._quiet, "the TCP connection to close")
            before = self._loads()
            lost = traffic.send(range(flows))
            loads = {name: count - before[name] for name, count in self._loads().items()}
        seen = [
            {
                frame.payload[-8:]: (number, frame.stack)
                for number, capture in enumerate(hop)
                for frame in capture.frames()
                if frame.ip and frame.ip.protocol == UDP and frame.ip.destination == destination
            }
            for hop in captures
        ]
        routes = {f"{a} {b}": 0 for a in "ab" for b in "ab"}
        for packet in seen[1].keys() & seen[2].keys():
            routes[" ".join("ab"[hop[packet][0]] for hop in seen[1:])] += 1
        stacks = {
            f"{hop[0][0].node.name} > {hop[0][1].node.name}": packets.get(bytes(8), (0, ()))[1]
            for hop, packets in zip(self.hops, seen, strict=True)
        }
        return Round(entropy, flows, lost, _TCP_BYTES, stacks, loads, routes)

    def modes(self) -> set[str]:
        rows = (row for router in self.routers for row in router.show("status")["interfaces"])
        return {row["mode"] for row in rows}

    def _quiet(self) -> bool:
        states = ("state", "connected", "exclude", "time-wait")
        return not any(host.run("ss", "-Htn", *states).stdout for host in (self.h1, self.h2))

    def _loads(self) -> dict[str, int]:
        loads = {}
        for router, hop in zip(self.routers[1:], self.hops[1:], strict=False):
            counted = {row["dev"]: row["packets"] for row in router.show("paths")}
            for letter, (near, far) in zip("ab", hop, strict=True):
                loads[f"{router.name} > {far.node.name} {letter}"] = counted[near.dev]
        return loads

    def _settings(self, entropy: bool) -> dict[Router, Settings]:
        settings: dict[Router, dict[str, Any]] = {
            router: {
                "node": {"name": router.name, "core": [], "hash_payload": False},
                "fec": [],
                "label": [],
            }
            for router in self.routers
        }
        for router in self.routers:
            ends = (end for hop in self.hops for link in hop for end in link)
            settings[router]["node"]["core"] = [end.dev for end in ends if end.node is router]
        back = [[(b, a) for a, b in hop] for hop in reversed(self.hops)]
        for label, routers, hops, start, finish in (
            (16002, self.routers, self.hops, self.near, self.far),
            (16001, self.routers[::-1], back, self.far, self.near),
        ):
            ingress, first, second = (settings[router] for router in routers[:3])
            ingress["node"]["edge"] = [start[1].dev]
            pushed = _paths(hops[0], [label, EL] if entropy else [label])
            ingress["fec"].append({"prefix": finish[0].address, "paths": pushed})
            first["label"].append({"in": label, "paths": _paths(hops[1], [label])})
            second["label"].append({"in": label, "paths": _paths(hops[2], [])})
        return dict(settings)


def _paths(hop: list[tuple[End, End]], labels: list[Any]) -> list[dict[str, Any]]:
    return [{"via": far.address, "labels": labels} for _, far in hop]


@contextmanager
def demo_network() -> Iterator[DemoNetwork]:
    with Lab() as lab:
        yield DemoNetwork(lab)
