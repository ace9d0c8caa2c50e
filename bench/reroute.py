"""Fast reroute: what a failed link costs on a ring, and what backups cost the primary routes."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from bench.figure import Figure, ratios
from bench.isis import SRGB, Player, grid, wait_until_idle
from eldp.lab import End, Lab, Router, wait_for
from eldp.lab.traffic import Flows

ROUTERS = 1000
CUTS, SILENCES, MOVES = 6, 2, 3
RATE = 4000
BFD_MS, BFD_MULTIPLIER = 100, 3
_FLOWS = 200
_LOOPBACKS = IPv4Address("198.19.100.0")
_FIRST_SID = 10_000
_FARTHEST = IPv4Address("198.19.0.0") + ROUTERS - 1
"""The prefix of the last router of `grid`, whose routes are written last."""


def _settings(number: int, interfaces: list[dict[str, Any]], **isis: object) -> dict[str, Any]:
    """Router 0 is system 1, which `grid` is joined to. The others are clear of its systems."""
    return {
        "node": {"router_id": _LOOPBACKS + number, "core": [each["name"] for each in interfaces]},
        "bfd": {"interval_ms": BFD_MS, "multiplier": BFD_MULTIPLIER},
        "isis": {
            "net": f"49.0001.0000.{number:04}.0001.00",
            "interfaces": interfaces,
            "srgb": [SRGB[0], SRGB[-1]],
            "sid_index": _FIRST_SID + number,
            "hello_interval": 0.5,
            "hold_time": 60,
            **isis,
        },
    }


def _route(router: Router, address: IPv4Address) -> dict[str, Any]:
    rows = router.show("fecs", prefix=str(address))
    return rows[0] if rows and rows[0]["paths"] else {"paths": [{}]}


def _wait_until_protected(router: Router, address: IPv4Address, primary: End) -> None:
    def protected() -> bool:
        path = _route(router, address)["paths"][0]
        return "backup" in path and path["dev"] == primary.dev and path["up"]

    wait_for(protected, "the backup", 120)


def _wait_until_idle(*routers: Router) -> None:
    wait_until_idle(*(router.daemon.pid for router in routers if router.daemon))


class _Ring:
    """Five routers. Router 1 sends to router 0, or beyond it, over the link that fails.

    Its other neighbour goes the same way, and so needs a repair list.
    """

    def __init__(self, lab: Lab) -> None:
        self._routers = routers = [lab.router(f"r{number}") for number in range(5)]
        links = [lab.link(routers[n], routers[n - 1], tap=n == 1) for n in range(5)]
        self._near, self._far = links[1]
        self._exit, self.behind = lab.link(routers[0], lab.host("network"))
        settings: dict[Router, Any] = {}
        for number, router in enumerate(routers):
            router.ip(f"address add {_LOOPBACKS + number}/32 dev lo")
            ends = [end for link in (*links, [self._exit]) for end in link if end.node is router]
            interfaces = [{"name": end.dev, "bfd": end in links[1]} for end in ends]
            settings[router] = _settings(number, interfaces)
        # The played routers cannot forward, so router 0 stands in for the farthest.
        routers[0].ip(f"address add {_FARTHEST}/32 dev lo")
        settings[routers[0]]["label"] = [{"in": SRGB[ROUTERS - 1], "pop": True}]
        lab.start(settings)

    def cut(self, destination: IPv4Address) -> float:
        return self._outage(destination, "down", "up")

    def silence(self, destination: IPv4Address) -> float:
        assert self._near.tap
        wires, port = self._near.tap
        bridge = wires.ip(f"link show {port}").split(" master ")[1].split()[0]
        return self._outage(destination, "nomaster", f"master {bridge}")

    def _outage(self, destination: IPv4Address, failure: str, cure: str) -> float:
        """Milliseconds of traffic lost, from the failure until all routes are plain ones again."""
        assert self._near.tap and self._far.tap
        wires, ports = self._near.tap[0], (self._near.tap[1], self._far.tap[1])
        sender = self._routers[1]

        def converged() -> bool:
            return str(_route(sender, destination).get("protection")).startswith("no backup")

        _wait_until_protected(sender, destination, self._near)
        wait_for(lambda: {row["state"] for row in sender.show("bfd")} == {"up"}, "BFD")
        _wait_until_idle(*self._routers)
        with Flows(sender, _LOOPBACKS + 1, self._routers[0], destination) as flows:
            assert not flows.send(range(_FLOWS))
            with flows.running(_FLOWS, rate=RATE, limit=60):
                started, before = time.monotonic(), flows.sent
                wires.ip(*(f"link set {port} {failure}" for port in ports))
                time.sleep(0.5)
                rate = (flows.sent - before) / (time.monotonic() - started)
                wait_for(converged, "the network to converge", 50)
            lost = flows.sent - flows.received
        wires.ip(*(f"link set {port} {cure}" for port in ports))
        return 1000 * lost / rate


def _outages() -> Iterator[Figure]:
    with Lab() as lab:
        ring = _Ring(lab)
        small = [ring.cut(_LOOPBACKS) for _ in range(CUTS)]
        with Player(ring.behind, hold_time=600) as player:
            player.flood(grid(ROUTERS, 1))
            large = [ring.cut(_FARTHEST) for _ in range(CUTS)]
            silent = [ring.silence(_FARTHEST) for _ in range(SILENCES)]
    yield Figure.median("outage of a cut link, 5 routers", small, "ms", at_most=50)
    yield Figure.median(f"with {ROUTERS:,} more", large, "ms", at_most=50)
    yield Figure("the longest of those", max(large), "ms", at_most=50)
    yield Figure("all of those, against 5 routers", sum(large) / (sum(small) or 1), "x", at_most=2)
    limit = BFD_MS * BFD_MULTIPLIER + 50
    yield Figure(
        f"longest outage of a silent link, {ROUTERS:,} more", max(silent), "ms", at_most=limit
    )


def _seconds_until(condition: Callable[[], object]) -> float:
    started = time.monotonic()
    while not condition():
        assert time.monotonic() < started + 120
        time.sleep(0.005)
    return time.monotonic() - started


def _first_routes(router: Router) -> str:
    """The kernel's, which include that to 198.19.0.0, or 000013C6. To read all would be slow."""
    assert router.daemon
    with Path(f"/proc/{router.daemon.pid}/net/route").open() as routes:
        return routes.read(1024)


def _delays() -> Iterator[Figure]:
    """Two links lead to the network. A reload that makes the one in use dear moves every route."""
    with Lab() as lab:
        router, network = lab.router("r"), lab.host("network")
        links = [lab.link(router, network) for _ in range(2)]

        def settings(best: End, protected: bool) -> dict[str, Any]:
            interfaces = [{"name": e.dev, "metric": 10 if e is best else 20} for e, _ in links]
            return _settings(0, interfaces, fast_reroute=protected)

        router.ip(f"address add {_LOOPBACKS}/32 dev lo")
        router.start(settings(links[0][0], True))

        def move(best: End, protected: bool) -> float:
            """The kernel's routes follow once all of the labelled ones forward."""
            _wait_until_idle(router)
            router.configure(settings(best, protected))
            with ThreadPoolExecutor() as pool:  # its answer may come after the routes
                reloaded = pool.submit(router.reload)
                seconds = _seconds_until(lambda: f"{best.dev}\t000013C6" in _first_routes(router))
            reloaded.result()
            return seconds

        with Player(links[0][1], hold_time=600) as player, Player(links[1][1], hold_time=600):
            wait_for(lambda: [n["state"] for n in router.show("neighbors")] == ["up"] * 2, "both")
            player.flood(grid(ROUTERS, 1))
            _wait_until_protected(router, _FARTHEST, links[0][0])
            on, off, later = [], [], []
            for _ in range(MOVES):
                on.append(move(links[1][0], True))
                later.append(_seconds_until(lambda: "protection" in _route(router, _FARTHEST)))
                router.reload(settings(links[1][0], False))
                off.append(move(links[0][0], False))
                router.reload(settings(links[0][0], True))
    yield Figure.median(f"new primary routes to {ROUTERS:,} routers, without backups", off, "s")
    yield Figure.median("with backups", on, "s")
    yield Figure.median("with, against without", ratios(on, off), "x", at_most=1.25)
    yield Figure.median("from then until the backups", later, "s")


def measure() -> Iterator[Figure]:
    yield from _outages()
    yield from _delays()
