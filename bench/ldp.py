"""LDP takes in 10,000 FECs, installs them and passes them on."""

import time
from collections.abc import Iterator
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from bench.figure import Figure, ratios
from eldp.lab import Lab, Router, wait_for

FECS = 10_000
ROUNDS = 3
_FIRST = IPv4Address("198.19.64.0")
_HOLD_TIME = 3


class Round(NamedTuple):
    seconds: float
    cpu_seconds: float
    lost: int


def measure() -> Iterator[Figure]:
    small, large = rounds(FECS // 10, ROUNDS), rounds(FECS, ROUNDS)
    name = f"{FECS:,} FECs"
    yield Figure.median(f"{name} across a transit router", [r.seconds for r in large], "s")
    costs = [[each.cpu_seconds for each in size] for size in (large, small)]
    yield Figure.median(f"its CPU time for {name}", costs[0], "s")
    yield Figure.median("against a tenth as many", ratios(*costs), "x", at_most=15)
    lost = sum(each.lost for each in small + large)
    yield Figure(f"sessions lost at a hold time of {_HOLD_TIME} s", lost, at_most=0)


def rounds(fecs: int, count: int) -> list[Round]:
    """In each, an egress starts to advertise, until the ingress has every mapping."""
    with Lab() as lab:
        routers = ingress, transit, egress = [lab.router(n) for n in ("in", "transit", "out")]
        links = lab.link(ingress, transit), lab.link(transit, egress)
        port, customer = lab.link(egress, lab.host("customer"))
        ids = {router.name: IPv4Address("198.19.0.1") + n for n, router in enumerate(routers)}
        for near, far in (*links, *(link[::-1] for link in links)):
            near.node.ip(f"route add {ids[far.node.name]} via {far.address}")
        for router, hop in zip(routers, (links[0][1], links[1][1], customer), strict=True):
            routes = (f"route add {_FIRST + n} via {hop.address}" for n in range(fecs))
            router.ip(f"address add {ids[router.name]}/32 dev lo", *routes)

        def settings(router: Router, *, advertising: bool = True) -> dict[str, object]:
            core = [end.dev for link in links for end in link if end.node is router]
            edge = [port.dev] if router is egress else []
            timers = {"hello_hold_time": _HOLD_TIME, "keepalive_time": _HOLD_TIME}
            allowed = [f"{_FIRST}/18"] if advertising else []
            return {
                "node": {"router_id": ids[router.name], "core": core, "edge": edge},
                "ldp": {"interfaces": core, "fecs": allowed, **timers},
            }

        def wait_for_mappings(number: int) -> None:
            def arrived() -> bool:
                rows = ingress.show("neighbors")
                return [(r["state"], r["with_elc"]) for r in rows] == [("operational", number)]

            wait_for(arrived, f"{number} mappings", timeout=120)

        lab.start({r: settings(r, advertising=r is not egress) for r in routers})
        wait_for(lambda: transit.log.count("is up") == 2, "the sessions")
        results = []
        for _ in range(count):
            wait_until_idle(transit)
            started, cpu, lost = time.monotonic(), _cpu_time(transit), _losses(routers)
            egress.reload(settings(egress))
            wait_for_mappings(fecs)
            seconds = time.monotonic() - started
            wait_until_idle(transit)
            cpu = _cpu_time(transit) - cpu
            egress.reload(settings(egress, advertising=False))
            wait_for_mappings(0)
            results.append(Round(seconds, cpu, _losses(routers) - lost))
        return results


def _losses(routers: list[Router]) -> int:
    return sum(router.log.count(" ended: ") for router in routers)


def _cpu_time(router: Router) -> float:
    assert router.daemon
    return int(Path(f"/proc/{router.daemon.pid}/schedstat").read_text().split()[0]) / 1e9


def wait_until_idle(router: Router) -> None:
    def idle() -> bool:
        before = _cpu_time(router)
        time.sleep(0.3)
        return _cpu_time(router) - before < 0.03

    wait_for(idle, f"{router.name} to rest")
