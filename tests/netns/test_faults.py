"""Whatever fails on the way, forwarding ends up as a fresh start's would."""

import contextlib
import errno
import itertools
import json
import random
import re
from ipaddress import ip_address

import pytest

from eldp.datapath import libbpf, maps
from eldp.datapath.dataplane import TC
from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.model.packet import Frame
from eldp.model.prefix import Prefix
from eldp.model.route import Over, Path, Route, Source
from eldp.rib.rib import Update
from eldp.steps import finish, pieces
from tests.support import faults
from tests.support.bgp import ScriptedNeighbor, labelled_update, speaker
from tests.support.datapath import Box
from tests.support.frames import frame, ip, written
from tests.support.metrics import metric

PE = "198.19.0.9"


def host(number):
    return str(ip_address("198.18.16.1") + 200 * number)


class Router:
    """An ingress with static routes, BGP routes over an LSP, and a shaped link."""

    def __init__(self, lab):
        self.lab, self.router, self.peer = lab, lab.router("pe"), lab.host("peer")
        self.edges = [lab.link(lab.host("h0"), self.router)]
        self.core, self.far = lab.link(self.router, self.peer)
        self.rng, self.bgp, self.static = random.Random(1), {}, {}
        self.transport, self.erld, self.rate = 500, 16, None
        faults.make_fallible(self.router)

    def settings(self):
        neighbors = [{"address": self.far.address, "asn": 65001}]
        node = {"edge": [port.dev for _, port in self.edges], "erld": self.erld}
        stacks = {PE: [self.transport, "EL"]} | {at: [label] for at, label in self.static.items()}
        rate = {"rate": {self.core.dev: self.rate}} if self.rate else {}
        return speaker(self.router, 1, [self.core], 65001, neighbors, node) | {
            "fec": [
                {"prefix": prefix, "paths": [{"via": self.far.address, "labels": stack}]}
                for prefix, stack in stacks.items()
            ],
            "slicing": {"slid_bits": 4},
            "slice": {"id": 1, **rate},
        }

    def start(self):
        self.router.start(self.settings())
        self.neighbor = ScriptedNeighbor(self.far, self.core.address)
        self.neighbor.open(65001)
        self.neighbor.update(*(labelled_update(at, n, PE) for at, n in self.bgp.items()))

    def learn(self, count):
        """New routes, and other labels for some of the old."""
        changed = [*self.rng.sample(list(self.bgp), len(self.bgp) // 4)]
        changed += map(host, range(len(self.bgp), len(self.bgp) + count))
        self.bgp |= {at: self.rng.randrange(1000, 100_000) for at in changed}
        self.neighbor.update(*(labelled_update(at, self.bgp[at], PE) for at in changed))
        self.await_rib()

    def await_rib(self):
        def shown():
            rows = (row for row in self.router.show("fecs") if row["source"] == "bgp")
            return {row["prefix"][:-3]: row["paths"][0]["labels"][-1] for row in rows}

        wait_for(lambda: shown() == self.bgp, "the routes")

    def configure(self, count, **changes):
        """A reload that is refused has changed nothing, and is then made again."""
        before = self.expected()
        self.static = {host(400 + n): self.rng.randrange(1000, 100_000) for n in range(count)}
        vars(self).update(changes)
        try:
            self.router.reload(self.settings())
        except EldpError:
            assert self.forwarding(before, self.edges[:1]) == before
            self.failed += faults.recover(self.router)
            self.router.reload()

    def add_port(self):
        self.edges.append(self.lab.link(self.lab.host(f"h{len(self.edges)}"), self.router))
        self.configure(len(self.static) + 100, erld=10)

    def expected(self):
        over = {at: (self.transport, "EL", label) for at, label in self.bgp.items()}
        return over | {at: (label,) for at, label in self.static.items()}

    def forwarding(self, destinations, edges):
        """The stack on the wire for each, which must be the same from every port."""
        seen = [self.carried(list(destinations), *edge) for edge in edges]
        return seen[0] if all(one == seen[0] for one in seen) else None

    def carried(self, destinations, source, port):
        stacks, sent = {}, 0

        def arrived():
            found = (one for one in capture.take() if one.stack)
            stacks.update((str(one.ip.destination), written(one.labels)) for one in found)
            return len(stacks) >= sent

        with self.far.capture() as capture, contextlib.suppress(EldpError):
            for piece in pieces(destinations, 100):  # no more than a veth's ring holds
                packets = (ip(src=str(source.address), dst=at) for at in piece)
                frames = (Frame(port.mac, source.mac, (), one).encode() for one in packets)
                source.node.inject(source.dev, *frames)
                sent += len(piece)
                wait_for(arrived, timeout=2)
        return stacks

    def await_forwarding(self):
        """The maps may have to grow a dozen times first, and each time waits for the verifier."""
        wanted = self.expected()
        wait_for(lambda: self.forwarding(wanted, self.edges) == wanted, "the right stacks", 240)

    def footprint(self):
        """What is in the kernel."""
        run, dev = self.router.run, self.core.dev
        texts = [
            run(*command.split()).stdout
            for command in ("ip rule", "ip -4 route show table all", f"tc class show dev {dev}")
        ]
        links = json.loads(run("ip", "-json", "link").stdout)
        hooked = [
            (
                one["ifname"],
                "eldp" in run("tc", "filter", "show", "dev", one["ifname"], "ingress").stdout,
            )
            for one in links
            if "xdp" in one
        ]
        return sorted(re.sub(r" leaf \w+:", "", "".join(texts)).splitlines()), sorted(hooked)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("kind", faults.CALLS)
def test_each_kind_of_step_may_fail_at_each_point_of_a_series_of_changes(lab, kind):
    pe = Router(lab)
    pe.start()
    pe.failed, shown = 0, False
    for number, change in enumerate(
        (
            lambda: pe.learn(70),
            lambda: pe.configure(70, transport=501, rate="100mbit"),
            pe.add_port,
            lambda: pe.learn(100),
            lambda: pe.configure(20, transport=502, rate="200mbit"),
        )
    ):
        faults.fail(pe.router, kind, after=number % 2)
        change()
        if rows := pe.router.show("status")["faults"]:
            shown = metric(pe.router, "eldp_job_failures_total", what=rows[0]["what"]) > 0
        pe.failed += faults.recover(pe.router)
        pe.await_forwarding()
    assert pe.failed and not metric(pe.router, "eldp_job_failing")
    assert shown or "reload refused" in pe.router.log
    found = pe.footprint()
    pe.router.eldp("detach")
    del pe.router.eldp_command  # the ordinary daemon, whose maps grow in a few large steps
    pe.start()
    pe.await_rib()
    pe.await_forwarding()
    wait_for(lambda: pe.footprint() == found, "the same rules, routes, classes and programs")


def random_update(rng, size):
    """Of LSPs with several paths, routes over them, and labels."""

    def paths():
        hops = rng.sample(range(30), rng.randint(1, 3))
        label = rng.randrange(16, 1000)
        return tuple(Path(ip_address(f"198.18.1.{n + 2}"), "core0", (label,)) for n in hops)

    def route():
        over = Over(ip_address(PE) + rng.randrange(3), (rng.randrange(16, 1000),))
        return rng.choice([None, Route(paths()), Route((over,)), Route((over,))])

    fecs = {Prefix.parse(host(rng.randrange(size))): route() for _ in range(size)}
    fecs[Prefix.of(ip_address(PE) + rng.randrange(3))] = Route(paths())
    return Update(fecs, {16 + rng.randrange(30 * size): route() for _ in range(size // 4)})


def assert_forwards_as_the_rib_says(box):
    for table in (box.rib.fecs, box.rib.labels):
        for key, entry in table.best.items():
            if entry.source is Source.BGP:
                sent = (
                    frame(ip(dst=str(key.address))) if table is box.rib.fecs else frame(key, ip())
                )
                result = box.run(sent)
                found = tuple(result.frame.labels) if result.verdict == "forward" else None
                assert found in ({path.labels for path in entry.paths} or {None}), key


def test_every_single_call_of_a_growth_may_fail(monkeypatch):
    plan = {"left": -1}

    def call(function, *arguments, real=libbpf.call):
        if function in ("bpf_map_create", "bpf_prog_load"):
            plan["left"] -= 1
            if plan["left"] == 0:
                raise OSError(errno.ENOMEM, "no memory")
        return real(function, *arguments)

    monkeypatch.setattr(libbpf, "call", call)
    monkeypatch.setattr(maps, "call", call)
    for point in itertools.count(1):
        box, rng = Box(), random.Random(point % 3)
        finish(box.dataplane.load(TC))  # a program to load again at each growth, and a quick one
        plan["left"] = point
        for size in (10, 50, 150, 30):
            box.announce(Source.BGP, random_update(rng, size))
            box.collect()
        struck, plan["left"] = plan["left"] <= 0, -1
        box.reconcile()
        assert box.dataplane.fib.error is None
        assert_forwards_as_the_rib_says(box)
        box.announce_all(Source.BGP, Update())
        box.collect()
        leaked = [pool.what for pool in box.dataplane.store.pools if pool.used]
        assert sorted(leaked) == ["distinct prefix routes", "trie nodes"]  # the built-in routes'
        if not struck:
            break
    assert point > 10
