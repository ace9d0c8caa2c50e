"""Today's daemon takes over from the released one, under traffic."""

import json
import signal
from collections import defaultdict

import pytest

from bench.released import start_released
from eldp.lab import wait_for
from tests.support.bgp import ScriptedNeighbor, labelled_update, stacks
from tests.support.isis import loopback
from tests.support.networks import Line, drops

FLOWS, SERVICE, EARLY = 64, 24001, "198.18.9.0/24"


def ways(captures, port):
    """For each flow, the links and the stacks that it was seen with."""
    seen = defaultdict(set)
    for dev, capture in captures.items():
        for frame in capture.labelled():
            if frame.ip.payload[2:4] == port.to_bytes(2):
                seen[frame.ip.payload[:2]].add((dev, *frame.labels))
    return seen


def layout(router):
    return json.loads(router.eldp("show", "maps", "--json").stdout)[0]["layout"]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_no_packet_is_lost_or_moved_and_no_count_is_forgotten(lab, how):
    """BGP routes lie over an LDP LSP of three links a hop, with buckets of different histories."""
    line = Line(lab, [3, 3], tap=True)
    first, middle, last = line.routers
    for number, router in enumerate(line.routers, 1):
        router.ip(f"address add {loopback(number)}/32 dev lo")
        node = line.settings[router]["node"]
        node["router_id"] = loopback(number)
        line.settings[router]["ldp"] = {"interfaces": node["core"], "hello_hold_time": 3}

    def route(router, number, links, back=False):
        hops = " ".join(f"nexthop via {link[not back].address}" for link in links)
        router.ip(f"route replace {loopback(number)} {hops}")

    route(first, 2, line.hops[0])
    route(first, 3, line.hops[0][1:])
    route(middle, 1, line.hops[0], back=True)
    route(middle, 3, line.hops[1])
    for number in (1, 2):
        route(last, number, line.hops[1], back=True)
    neighbors = [{"address": line.source.address, "asn": 65001}]
    line.settings[first]["bgp"] = {"asn": 65001, "neighbors": neighbors}
    line.settings[last]["label"] = [{"in": SERVICE, "pop": True}]
    start_released(line.settings)
    prefix = f"{line.sink.address - 1}/30"
    neighbor = ScriptedNeighbor(line.source, line.entry.address)
    neighbor.open(65001)
    neighbor.update(labelled_update(EARLY, SERVICE + 1, loopback(3)))
    wait_for(lambda: len(stacks(first, EARLY)) == 2, "two paths")
    route(first, 3, line.hops[0])
    wait_for(lambda: len(stacks(first, EARLY)) == 3, "a third")
    neighbor.update(labelled_update(prefix, SERVICE, loopback(3)))
    wait_for(lambda: [s[1:] for s in stacks(first, prefix)] == [["EL", SERVICE]] * 3, "three paths")
    wait_for(lambda: sum(row["up"] for row in middle.show("paths")) == len(middle.show("paths")))
    wait_for(lambda: line.delivers(FLOWS, timeout=1), "the LSP")

    def counted():
        rows = first.show("paths")
        return sum(row["packets"] for row in rows if row["labels"][-1:] == [SERVICE])

    taps = [{near.dev: near.capture() for near, _ in hop} for hop in line.hops]
    before, dropped = counted(), list(map(drops, line.routers))
    upgraded = set()
    with line.flows() as flows:
        with flows.running(FLOWS, rate=300):
            for router in (*line.routers, first):
                assert layout(router) == (1 if router not in upgraded else 2)
                upgraded.add(router)
                router.stop(how)
                router.start()
                assert layout(router) == 2
            rows = lambda: [*first.show("fecs"), *middle.show("labels")]  # noqa: E731
            wait_for(lambda: sum(row["source"] == "held" for row in rows()) == 2, "LDP's return")
            sent = flows.sent
            wait_for(lambda: flows.sent > sent + 2 * FLOWS)
        assert (flows.received, flows.duplicates) == (flows.sent, 0)
        for captures in taps:
            seen = ways(captures, flows.port)
            assert len(seen) == FLOWS and all(len(each) == 1 for each in seen.values())
            assert {dev for (way,) in seen.values() for dev in way[:1]} == captures.keys()
        assert counted() - before == flows.sent
    assert list(map(drops, line.routers)) == dropped
