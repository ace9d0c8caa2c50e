"""IS-IS and segment routing pause often at any size, and bear what happens in a pause.

Work is counted in function calls, which do not depend on the machine's load.
"""

import random
import sys
from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from bench.isis import AREA, SRGB, grid, node_id
from eldp.config.isis import IsisConfig
from eldp.config.node import NodeConfig
from eldp.features.segment_routing import views
from eldp.model.prefix import Prefix
from eldp.model.topology import Topology
from eldp.placement.head_end import HeadEnd, Request
from eldp.placement.merge import merge
from eldp.placement.planner import Criteria
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Database
from eldp.signalling.isis.origination import Originator
from eldp.signalling.isis.pdus import FIRST_LSP_ID, LAST_LSP_ID, Snp
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.routing import compute
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.topology import TopologyBuilder
from tests.unit.test_isis_protocol import Chain, foreign

CONFIG = IsisConfig(node_id(1)[:6], (AREA,), srgb=SRGB)
MOST_CALLS = 10_000
"""A few milliseconds."""


def in_short_steps(steps):
    calls = Counter()

    def count(frame, event, argument):
        calls[event] += 1

    while True:
        calls.clear()
        sys.setprofile(count)
        try:
            next(steps)
        except StopIteration as end:
            return end.value
        finally:
            sys.setprofile(None)
            assert calls["call"] + calls["c_call"] < MOST_CALLS


@pytest.fixture
def database():
    database = Database(2, CONFIG, Counter())
    for lsp in grid(900, 2, subnets=True):
        database.issue(lsp, 0)
    return database


def test_routes_the_topology_and_policies_are_worked_out_and_shown_in_short_steps(database):
    exits = [Exit("a", node_id(2), frozenset({2}), 10, {4: IPv4Address("198.18.1.2")})]
    given = Snapshot(CONFIG, "here", {2: list(database.records.values())}, exits, {}, {}.get)
    table = in_short_steps(compute(given, RoutingTable()))
    learnt = in_short_steps(TopologyBuilder().build(given, table, NodeConfig("here")))
    topology = in_short_steps(merge([learnt], Topology()))
    assert (len(table.fecs), len(topology.routers)) == (1800, 901)
    policies = {str(n): Request([f"node:r{n}", f"node:r{2 * n}"]) for n in range(448, 452)}
    head_end = HeadEnd("here", None, 16, policies, Criteria(), install=True)
    placements = in_short_steps(head_end.work_out(topology))
    assert len(placements.placed | placements.refused) == 4
    in_short_steps(views.routers(topology))


def test_a_database_is_described_compared_and_aged_in_short_steps(database):
    database.add_peer("a", node_id(2)[:6], 0)
    peer, nothing = database.peers["a"], Snp(2, node_id(2), (), (FIRST_LSP_ID, LAST_LSP_ID))
    in_short_steps(database.transmit(peer, 1497, 10))
    in_short_steps(database.receive_snp(peer, nothing, 10))
    in_short_steps(database.age(1200))
    in_short_steps(database.age(1300))
    assert not database.records


def test_many_prefixes_are_originated_in_short_steps():
    database, first = Database(2, CONFIG, Counter()), IPv4Address("198.19.0.0")
    originator, prefixes = Originator(database), [Prefix.of(first + n) for n in range(5000)]
    contents = Contents([AREA], prefixes=[Reach(prefix, 1) for prefix in prefixes])
    in_short_steps(originator.say(contents, attached=False))
    in_short_steps(originator.poll(0))
    assert [r.prefix for each in database.own() for r in each.contents.prefixes] == prefixes


def test_flooding_converges_whatever_happens_between_its_steps():
    rng, chain = random.Random(1), Chain(3, csnp_interval=1).run(5)
    speaker = chain.speakers[2]
    for turn in range(1, 150):
        for sent in speaker.update(chain.now):
            chain.carry(2, [sent] if sent else [])
            if rng.random() < 0.2:
                lsp = foreign(rng.randrange(10, 200), turn, rng.choice([2, 1200]))
                chain.inject(replace(lsp, lifetime=0) if rng.random() < 0.1 else lsp)
            elif rng.random() < 0.01:
                chain.carry(2, list(speaker.close(rng.choice("13"), chain.now)))
        chain.now += 1
        for number, each in chain.speakers.items():
            chain.carry(number, list((each.greet if number == 2 else each.poll)(chain.now)))
    assert chain.run(130).agreed() and len(chain.records(3)) > 20
