"""Taking in an IS-IS database of 1,000 routers, or of a tenth of that, and repairing a link."""

import contextlib
import math
import select
import socket
import threading
import time
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path
from typing import NamedTuple, Self

from bench.figure import Figure, ratios
from eldp.config.isis import Interface, IsisConfig
from eldp.control import Unreachable
from eldp.lab import End, Lab, Router, wait_for
from eldp.lab.capture import enlarge_buffer
from eldp.model.host import Link
from eldp.model.prefix import Prefix
from eldp.signalling.isis import pdus
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.pdus import Lsp
from eldp.signalling.isis.reachability import Attribute, Neighbor, PrefixSid, Reach
from eldp.signalling.isis.speaker import Speaker

ROUNDS = 2
HOLD_TIME = 10
AREA = bytes.fromhex("490001")
SRGB = range(16000, 36000)
_PREFIXES_EACH = 10
_FIRST_PREFIX = IPv4Address("198.19.0.0")
_FIRST_SUBNET = IPv4Address("198.19.128.0")
_ETH_802_2 = 4


def node_id(number: int) -> bytes:
    return number.to_bytes(6) + b"\0"


class Player:
    """A neighbour, in a thread, that floods whatever LSPs it is handed. It is system 2."""

    def __init__(self, end: End, *, hello_interval: float = 1, hold_time: int = 30) -> None:
        self._end = end
        interface = Interface(end.dev, hello_interval=hello_interval, hold_time=hold_time)
        config = IsisConfig(node_id(2)[:6], (AREA,), interfaces=(interface,))
        link = Link(1, end.dev, end.mac, 1500, True, addresses=(IPv4Interface((end.address, 30)),))
        self.speaker = Speaker(config)
        self.speaker.configure(config, {end.dev: link}, time.monotonic())
        self._socket = end.node.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.bind((end.dev, _ETH_802_2))
        enlarge_buffer(self._socket)
        self._lock, self._done = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self._socket.close()

    def flood(self, lsps: list[Lsp]) -> None:
        for lsp in lsps:
            with self._lock:
                self.speaker.databases[2].issue(lsp, time.monotonic())

    def _run(self) -> None:
        dev = self._end.dev
        while not self._done.is_set():
            ready = select.select([self._socket], [], [], 0.005)[0]
            with self._lock:
                if ready and (pdu := pdus.unframe(1500, self._socket.recv(2048)[14:])):
                    self.speaker.receive(dev, pdu, time.monotonic())
                for _, data in self.speaker.poll(time.monotonic()):
                    with contextlib.suppress(OSError):  # the link is down
                        self._socket.send(pdus.frame(self._end.mac, data))


def grid(routers: int, sids_each: int = _PREFIXES_EACH, *, subnets: bool = False) -> list[Lsp]:
    """Systems 2 and up in a square mesh, with system 1 at its corner."""
    side, lsps = math.isqrt(routers), []
    for position in range(routers):
        beside = [position + step for step in (-1, 1) if 0 <= position % side + step < side]
        around = [n for n in (*beside, position - side, position + side) if 0 <= n < routers]
        first = position * sids_each
        prefixes = [
            Reach(Prefix.of(_FIRST_PREFIX + n), 0, PrefixSid(n), Attribute.ELC)
            for n in range(first, first + sids_each)
        ]
        for other in around if subnets else ():
            link = 2 * min(position, other) + (other in beside)
            prefixes.append(Reach(Prefix.of(_FIRST_SUBNET + 2 * link, 31), 10))
        contents = Contents(
            areas=[AREA],
            versions={4},
            hostname=f"r{position}",
            capabilities=[Capability(_FIRST_PREFIX + first, (SRGB,), frozenset({4}), 16, 10)],
            neighbors=[Neighbor(node_id(n + 2), 10) for n in around + [-1] * (position == 0)],
            prefixes=prefixes,
        )
        lsps.append(Lsp(2, node_id(position + 2) + b"\0", 1, 1200, tlvs=contents.encode()))
    return lsps


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    adjacencies_lost: int


def cpu_time(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(file.read_text().split()[0]) for file in threads) / 1e9


def has_fecs(router: Router, count: int) -> bool:
    with contextlib.suppress(Unreachable):  # it is busy
        return bool(router.show("status")["fecs"] == count)
    return False


def _start(router: Router, metrics: dict[str, int], hold_time: int) -> None:
    isis = {
        "net": "49.0001.0000.0000.0001.00",
        "interfaces": [{"name": dev, "metric": metric} for dev, metric in metrics.items()],
        "srgb": [SRGB[0], SRGB[-1]],
        "hello_interval": 1,
        "hold_time": hold_time,
    }
    router.start({"node": {"core": list(metrics)}, "isis": isis})


def take_in(routers: int, hold_time: int = HOLD_TIME) -> Cost:
    """From the first LSP to the last route in the data plane and in the kernel."""
    lsps, fecs = grid(routers), routers * _PREFIXES_EACH
    with Lab() as lab:
        router = lab.router("r")
        near, far = lab.link(router, lab.host("network"))
        _start(router, {near.dev: 10}, hold_time)
        assert router.daemon
        kernel_routes = Path(f"/proc/{router.daemon.pid}/net/route")
        with Player(far, hold_time=hold_time) as player:
            circuit = player.speaker.circuits[far.dev]
            wait_for(lambda: circuit.up and len(router.show("lsps")), "the adjacency")
            started, spent = time.monotonic(), cpu_time(router.daemon.pid)
            player.flood(lsps)
            wait_for(lambda: has_fecs(router, fecs), "the FECs", 300)
            wait_for(lambda: kernel_routes.read_text().count("\n") > fecs + 1, "the routes", 300)
            seconds, cpu = time.monotonic() - started, cpu_time(router.daemon.pid) - spent
            return Cost(seconds, cpu, circuit.losses + router.show("neighbors")[0]["flaps"])


def wait_until_idle(*pids: int) -> None:
    """Until each takes less than a twentieth of a core for half a second."""

    def idle() -> bool:
        before = {pid: cpu_time(pid) for pid in pids}
        time.sleep(0.5)
        return all(cpu_time(pid) - before[pid] < 0.025 for pid in pids)

    wait_for(idle, "the daemon to fall idle", 120)


def repair(routers: int) -> float:
    """The daemon's CPU time, until it is idle again, when the link of all its routes fails.

    Each router has a node SID, and each link a subnet.
    """
    lsps = grid(routers, 1, subnets=True)
    prefixes = {reach.prefix for lsp in lsps for reach in Contents.decode(lsp.tlvs).prefixes}
    with Lab() as lab:
        router, network = lab.router("r"), lab.host("network")
        best, spare = lab.link(router, network), lab.link(router, network)
        _start(router, {best[0].dev: 10, spare[0].dev: 20}, 60)
        assert router.daemon
        pid = router.daemon.pid

        def wait_for_routes_by(end: End) -> None:
            def moved() -> bool:
                return router.ip(f"route show proto 79 dev {end.dev}").count("\n") == len(prefixes)

            wait_for(moved, "the routes", 300)
            wait_until_idle(pid)

        with Player(best[1], hold_time=600) as player, Player(spare[1], hold_time=600):
            wait_for(lambda: [n["state"] for n in router.show("neighbors")] == ["up"] * 2, "both")
            player.flood(lsps)
            wait_for(lambda: has_fecs(router, routers), "the FECs", 300)
            wait_for_routes_by(best[0])
            spent = cpu_time(pid)
            router.ip(f"link set {best[0].dev} down")
            wait_for_routes_by(spare[0])
            spent = cpu_time(pid) - spent
            paths = [path for row in router.show("labels") for path in row["paths"]]
            assert all(path["dev"] == spare[0].dev for path in paths if path["labels"])
            return spent


def measure() -> Iterator[Figure]:
    rounds = [(take_in(100), take_in(1000)) for _ in range(ROUNDS)]
    small, large = zip(*rounds, strict=True)
    lost = sum(cost.adjacencies_lost for cost in small + large)
    growth = ratios([c.cpu_seconds for c in large], [c.cpu_seconds for c in small])
    yield Figure.median("100 routers, 1,000 FECs", [cost.seconds for cost in small], "s")
    yield Figure.median("1,000 routers, 10,000 FECs", [cost.seconds for cost in large], "s")
    yield Figure.median("CPU time for ten times the size", growth, "x", at_most=15)
    yield Figure(f"adjacencies lost, at a holding time of {HOLD_TIME} s", lost, at_most=0)
    repairs = [repair(1000) for _ in range(ROUNDS)]
    yield Figure.median("CPU time to repair one link among 1,000 routers", repairs, "s", at_most=1)
