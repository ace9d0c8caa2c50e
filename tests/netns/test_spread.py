"""`node.spread` hands labelled packets to other cores, by their entropy."""

import json
import os
import signal
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest

from eldp.datapath import libbpf
from eldp.datapath.manifest import Manifest
from eldp.lab import Lab, wait_for
from eldp.model.labels import StackEntry
from tests.support.frames import frame, ip, pair
from tests.support.networks import Line, drops, loads

CORES = sorted(os.sched_getaffinity(0))[:2]
SLICE, SPI = 1 << 16, 0x80


class Transit:
    """One link in, on one queue, and two out."""

    def __init__(self, lab):
        self.router, self.peer = lab.router("router"), lab.host("peer")
        self.entry, self.feed = lab.link(self.router, self.peer, names=("core0", "feed"))
        self.exits = [lab.link(self.router, self.peer) for _ in range(2)]
        paths = [{"via": far.address, "labels": [17]} for _, far in self.exits]
        core = ["core0", "core0.5", *(near.dev for near, _ in self.exits)]
        self.settings = {
            "node": {"core": core, "seed": 1, "spread": {"core0": CORES, "core0.5": CORES[1:]}},
            "slicing": {"slid_bits": 4},
            "slice": [{"id": 1}],
            "label": [{"in": 16, "paths": paths}, {"in": 18, "pop": True}],
        }
        self.router.start(self.settings)

    def by_core(self):
        *_, manifest = Manifest.loaded(str(self.router.state_dir))
        found = manifest.counters("loads").scan_by_core(64)
        return Counter({core: sum(sum(n[:3]) for n in one.values()) for core, one in found if one})

    def send(self, frames):
        """All from one core. Returns how many each core forwarded."""
        before, wanted = self.by_core(), sum(loads(self.router).values()) + len(frames)
        with ThreadPoolExecutor() as thread:
            thread.submit(self.inject, frames).result()
        wait_for(lambda: sum(loads(self.router).values()) == wanted, "all to be forwarded")
        return self.by_core() - before

    def inject(self, frames):
        os.sched_setaffinity(0, CORES[:1])
        self.peer.inject("feed", *(f._replace(destination=self.entry.mac).encode() for f in frames))

    def explain(self, *labels, **keys):
        return self.router.request("explain", labels=labels, dev="core0", **keys)


@pytest.fixture(scope="module")
def transit():
    with Lab() as lab:
        yield Transit(lab)


def test_each_el_runs_on_the_core_that_explain_names_whichever_its_path(transit):
    answers = {el: transit.explain(16, 7, el) for el in range(1000, 1400)}
    for core in CORES:
        els = [el for el, answer in answers.items() if answer["core"] == core]
        assert transit.send([frame(16, *pair(el), ip()) for el in els]) == {core: len(els)}
    cells = Counter((answer["core"], answer["path"]["dev"]) for answer in answers.values())
    assert set(cells) == set(product(CORES, (near.dev for near, _ in transit.exits)))
    assert min(cells.values()) > 70  # of 100


@pytest.mark.parametrize("above", [(18,), (), (16, *range(100, 120))], ids=["own", "none", "deep"])
def test_the_first_el_decides_wherever_it_is(transit, above):
    for el in range(2000, 2012):
        core = transit.explain(16, 7, el)["core"]
        assert transit.send([frame(*above, *pair(el), 16, ip())]) == {core: 1}


def test_without_an_el_the_flow_decides(transit):
    ends, seen = {"src": "198.18.0.1", "dst": "198.18.9.1"}, set()
    for port in range(20):
        seen.add(core := transit.explain(16, **ends, sport=port, dport=9)["core"])
        assert transit.send([frame(16, ip(**ends, sport=port, dport=9))] * 3) == {core: 3}
    assert seen == set(CORES)


def test_a_vlan_has_its_own_cores_and_slices_count_each_packet_once(transit):
    def sliced():
        return sum(row["packets"] for row in transit.router.show("slices") if row["slice"] == 1)

    before = sliced()
    frames = [frame(16, 7, StackEntry(SLICE + n, ttl=SPI), ip(), vlans=(5,)) for n in range(50)]
    assert transit.send(frames) == {CORES[1]: 50}
    assert sliced() - before == 50


def test_a_flow_keeps_its_order(transit):
    frames = [frame(16, *pair(3000 + n % 16), ip(sport=n)) for n in range(1500)]
    with transit.exits[0][1].capture() as one, transit.exits[1][1].capture() as other:
        assert set(transit.send(frames)) == set(CORES)
        wait_for(lambda: len(one.labelled() + other.labelled()) == len(frames), "all to arrive")
        flows = defaultdict(list)
        for out in one.labelled() + other.labelled():
            flows[out.labels[2]].append(out.ip.payload[:2])
    assert len(flows) == 16 and all(ports == sorted(ports) for ports in flows.values())


def test_what_a_full_queue_refuses_is_counted(transit):
    el = next(el for el in range(16, 99) if transit.explain(16, 7, el)["core"] == CORES[0])
    before, count = sum(loads(transit.router).values()), 3000

    def flood():
        """The queue's thread gets no turn meanwhile."""
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        transit.inject([frame(16, *pair(el), ip())] * count)

    def accounted():
        sent = sum(loads(transit.router).values()) - before
        return sent + drops(transit.router).get("spread_full", 0) == count

    with ThreadPoolExecutor() as thread:
        thread.submit(flood).result()
    wait_for(accounted, "each frame to be counted")
    assert drops(transit.router)["spread_full"]


def cpumaps(router):
    rows = json.loads(router.eldp("show", "maps", "--json").stdout)
    return {row["id"] for row in rows if row["type"] == "cpumap"}


def test_restarts_and_changes_lose_nothing_and_detaching_ends_the_queues(lab):
    line = Line(lab, [1, 2]).with_lsps(both_ways=False)
    middle, node = line.routers[1], line.settings[line.routers[1]]["node"]
    node["spread"] = line.settings[line.last]["node"]["spread"] = "all"
    line.start()
    queues = set()
    with line.flows() as flows:
        assert flows.send(range(50)) == 0
        with flows.running(50, rate=500):
            for spread in ("all", {}, {node["core"][0]: CORES[1:]}):
                queues |= cpumaps(middle)
                middle.stop(signal.SIGKILL)
                middle.start(line.settings[middle])
                node["spread"] = spread
                line.reload(middle)
        assert (flows.received, flows.duplicates) == (flows.sent, 0)
    assert not any(map(drops, line.routers))
    queues |= cpumaps(middle)
    middle.stop()
    middle.eldp("detach")

    def is_gone(map_id):
        try:
            return not libbpf.open_map(map_id)
        except FileNotFoundError:
            return True

    assert len(queues) == 3
    wait_for(lambda: all(map(is_gone, queues)), "the queues to go")
