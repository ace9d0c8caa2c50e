"""Reading an OSPF database of 1,000 routers from a real ospfd, and following it."""

import itertools
import math
import signal
import time
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address

from bench.figure import Figure
from bench.gauged import gauge
from bench.isis import cpu_time, has_fecs, wait_until_idle
from eldp.lab import End, Lab, wait_for
from eldp.signalling.ospf.holding import SETTLING
from tests.support import ospf
from tests.support.frr import Frr
from tests.support.isis import loopback
from tests.support.ospf_player import INTERFACE, Player

ROUTERS = 1000
SECONDS = 20
"""For which each steady state is watched."""
_WHO = "eldp", "ospfd"
_REFRESH_TIME = 1800
_FIRST_SUBNET = IPv4Address("198.18.0.0")


def grid(routers: int, uplink: End) -> list[ospf.Lsa]:
    """Routers 2 and up. Each has an ERLD, a node SID with the E flag, and adjacency SIDs."""
    numbers, width = range(2, routers + 2), math.isqrt(routers)
    links: dict[int, list[tuple[object, ...]]] = {n: [] for n in numbers}
    links[2].append((ospf.POINT_TO_POINT, loopback(1), uplink.address, 10))
    pairs = [(n, n + width) for n in numbers] + [(n, n + 1) for n in numbers if (n - 1) % width]
    for subnet, (a, b) in enumerate(pair for pair in pairs if pair[1] in numbers):
        for side, (near, far) in enumerate(((a, b), (b, a)), 1):
            address = _FIRST_SUBNET + 4 * subnet + side
            links[near].append((ospf.POINT_TO_POINT, loopback(far), address, 10))
    lsas = []
    for n, own in links.items():
        lsas += ospf.router_lsa(n, *own), ospf.information(n, range(16000, 24000), msd=8, erld=10)
        lsas.append(ospf.extended_prefix(n, ospf.prefix_sid(n), flags=ospf.NODE | ospf.ELC))
        for i, link in enumerate(own):
            lsas.append(ospf.extended_link(n, link, ospf.adjacency_sid(15000 + i), instance=i))
    return lsas


def _loads(pids: list[int], each_second: Callable[[], object] = tuple) -> list[float]:
    """In percent of a core."""
    started, before = time.monotonic(), list(map(cpu_time, pids))
    for _ in range(SECONDS):
        each_second()
        time.sleep(1)
    spent = (cpu_time(pid) - then for pid, then in zip(pids, before, strict=True))
    return [100 * seconds / (time.monotonic() - started) for seconds in spent]


def _keeps_its_program(end: End) -> bool:
    """For longer than the recovery that follows a first reading."""
    before = end.node.ip(f"link show {end.dev}")
    time.sleep(2 * SETTLING)
    return end.node.ip(f"link show {end.dev}") == before


def measure() -> Iterator[Figure]:
    with Lab() as lab:
        router = lab.router("r")
        near, far = lab.link(router, lab.host("network"))
        router.ip(f"address add {loopback(1)}/32 dev lo")
        frr = Frr(
            router,
            ["ospfd"],
            f"""router ospf
            ospf router-id {loopback(1)}
            capability opaque
            router-info area
            segment-routing on
            interface {near.dev}
            {INTERFACE}
            ip ospf area 0""",
        )
        settings = {"node": {"core": [near.dev]}}
        gauge(router)
        router.start(settings)
        assert router.daemon
        ospfd, lsas = frr.processes["ospfd"], grid(ROUTERS, far)
        pids = [router.daemon.pid, ospfd.pid]
        with Player(far, 2) as player:
            player.flood(*lsas)
            wait_for(lambda: not player.flooding, "ospfd to have every LSA", 300)
            wait_for(lambda: router.ip("route show proto ospf").count("\n") == ROUTERS, "routes")
            wait_until_idle(*pids)
            ospfd_alone = _loads(pids)[1]

            started, before = time.monotonic(), list(map(cpu_time, pids))
            router.reload(settings | {"frr": {"ospf": True, "vty_socket": frr.folder}})
            router.request("longest")
            wait_for(lambda: has_fecs(router, ROUTERS), "the FECs", 300)
            name = f"{ROUTERS:,} routers and {len(lsas):,} LSAs"
            yield Figure(f"reading {name}", time.monotonic() - started, "s")
            wait_for(lambda: _keeps_its_program(near), "the maps to have grown", 600)
            wait_until_idle(*pids)
            for who, pid, then in zip(_WHO, pids, before, strict=True):
                yield Figure(f"{who}: CPU time for that", cpu_time(pid) - then, "s")
            yield Figure("longest pause", 1000 * router.request("longest"), "ms", at_most=50)

            turns, rate = itertools.cycle(lsas), math.ceil(len(lsas) / _REFRESH_TIME)
            unchanged = _loads(pids)
            refreshed = _loads(pids, lambda: player.flood(*itertools.islice(turns, rate)))

            started, last = time.monotonic(), ROUTERS + 1
            player.flood(ospf.extended_prefix(last, ospf.prefix_sid(last)))

            def lost_its_pair() -> bool:
                (row,) = router.show("fecs", prefix=str(loopback(last)))
                return bool(row["paths"][0]["labels"] == [16000 + last])

            wait_for(lost_its_pair, "the change")
            yield Figure("following an E flag amid refreshes", time.monotonic() - started, "s")

            ospfd.send_signal(signal.SIGSTOP)  # the daemon has its routes, and reads nothing
            bases = _loads(pids)[0], ospfd_alone
            ospfd.send_signal(signal.SIGCONT)
            for n, (who, base) in enumerate(zip(_WHO, bases, strict=True)):
                more = "% of a core more"
                yield Figure(
                    f"{who}: while nothing changes", unchanged[n] - base, more, at_most=0.5
                )
                yield Figure(f"{who}: with {rate} refreshes a second", refreshed[n] - base, more)
