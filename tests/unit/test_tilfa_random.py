"""TI-LFA against brute force, on seeded random graphs. ELDP_TILFA_GRAPHS says how many."""

import os
import random
from collections import Counter
from math import inf

import pytest

from eldp.model.labels import EL, depth
from tests.support.sr_network import Failure, Network

SEEDS = range(int(os.environ.get("ELDP_TILFA_GRAPHS", "40")))


def networks(all_sr):
    return [Network.random(random.Random(seed), all_sr=all_sr) for seed in SEEDS]


@pytest.fixture(scope="module")
def ideal():
    """Every router has segment routing, pops pairs, and can push any repair list."""
    return networks(all_sr=True)


@pytest.fixture(scope="module")
def mixed():
    return networks(all_sr=False)


def sids(network, number):
    """Each route with one next hop, what a packet has below it, its IP version, and its ends."""
    tables = network.tables(number)
    for prefix, route in tables.fecs.items():
        if len(route.paths) == 1:
            yield route, (), prefix.version, network.owners(prefix)
    for route in tables.labels.values():
        if len(route.paths) == 1 and route.fec:
            yield route, (EL,) * route.elc, route.fec.version, network.owners(route.fec)
        elif len(route.paths) == 1:
            (path,) = route.paths
            yield route, (), path.via.version, {network.hop_of(number, path).target: 0}


def failures(network, number, route):
    """By what the route would say that it protects, the best first."""
    _, link, target, _ = network.hop_of(number, route.paths[0])
    every = {
        "node": Failure(target, link),
        "node and port": Failure(target, port=(number, link)),
        "link": Failure(link=link),
        "port": Failure(port=(number, link)),
        "node only": Failure(target),
    }
    adjacency = not route.origin  # only the router's own name is empty
    return {name: each for name, each in every.items() if not (adjacency and each.router)}


def repairs(network):
    """For each route with a backup, every walk while what it protects against has failed."""
    for number in network.routers:
        for route, below, version, ends in sids(network, number):
            if route.paths[0].backup:
                failure = failures(network, number, route)[route.note]
                distance = network.distance(number, ends, version, failure)
                for steps, stuck in network.walks(number, route, below, failure):
                    yield steps, stuck, ends, distance


def test_rfc9855_5_whatever_can_be_protected_is_and_the_node_before_the_link(ideal):
    seen = set()
    for network in ideal:
        for number in network.routers:
            for route, _, version, ends in sids(network, number):
                survived = [
                    name
                    for name, failure in failures(network, number, route).items()
                    if network.distance(number, ends, version, failure) < inf
                ]
                assert route.note == [*survived, "no backup: no other path leads there"][0]
                assert bool(route.paths[0].backup) == bool(survived)
                seen.add(route.note)
    assert seen > {"node", "link", "port", "node only"}


def test_rfc9855_3_every_repair_follows_a_post_convergence_path(ideal, mixed):
    lengths = Counter()
    for network in ideal + mixed:
        for steps, stuck, ends, distance in repairs(network):
            assert not stuck, steps
            assert sum(step.hop.metric for step in steps) + ends[steps[-1].hop.target] == distance
            lengths[sum(label != EL for label in steps[0].stack)] += 1
    assert all(lengths[n] for n in range(5)), lengths


def test_rfc8662_7_every_router_on_a_detour_can_read_the_el(ideal):
    pairs = Counter()
    for network in ideal:
        for steps, *_ in repairs(network):
            for hop, _, stack, _ in steps[:-1]:
                assert depth(stack[: stack.index(EL) + 1]) <= network.routers[hop.target].erld
            pairs[steps[0].stack.count(EL)] += 1
    assert pairs[1] > pairs[2] > 10, pairs


def test_rfc8662_5_no_backup_is_deeper_than_the_msd(mixed):
    reasons = set()
    for network in mixed:
        for number, router in network.routers.items():
            for route, *_ in sids(network, number):
                if backup := route.paths[0].backup:
                    assert depth(backup.labels) <= router.msd
                else:
                    reasons.add(route.note)
    assert "no backup: the other path takes 2 labels, and the MSD is 1" in reasons
    assert "no backup: a router on the other path has no SID for it" in reasons
    assert all(reason.startswith("no backup: ") for reason in reasons)


def test_after_any_one_failure_each_protected_destination_is_reached_with_no_loop(ideal, mixed):
    """From every ingress, and with every router using its backups. No pair meets the incapable."""
    repaired = 0
    for network in ideal[::4] + mixed[::4]:
        links = [Failure(link=n) for n, link in enumerate(network.links) if len(link) == 2]
        for failure in (*links, *map(Failure, network.routers)):
            enough = ("node", "node and port", "node only") if failure.router else ("node", "link")
            for number in network.routers.keys() - {failure.router}:
                for prefix, route in network.tables(number).fecs.items():
                    for steps, stuck in network.walks(number, route, (), failure):
                        met = [step.route for step in steps if step.repaired]
                        if met and met[0].note in enough:
                            assert not stuck, (failure, steps)
                            assert steps[-1].hop.target in network.owners(prefix)
                            repaired += 1
    assert repaired > 1000
