"""Shares, weights, polarisation and resilience, measured on the loaded program."""

from collections import Counter
from itertools import product

import pytest

from eldp.steps import finish
from tests.support.datapath import CORES, Box, fec, path, spread
from tests.support.frames import frame, ip, pair

N = 4000


def assert_shares(observed, weights):
    """A chi-squared test that a fair draw fails once in ten thousand seeds."""
    total = sum(observed.values())
    expected = {key: total * weight / sum(weights.values()) for key, weight in weights.items()}
    statistic = sum((observed[key] - count) ** 2 / count for key, count in expected.items())
    assert observed.keys() == weights.keys()
    assert statistic < {2: 15.1, 3: 18.4, 4: 21.1, 8: 29.9}[len(weights)], observed


def assignment(box, count=1000):
    return [box.way(frame(16, *pair(el), ip())) for el in range(16, 16 + count)]


@pytest.mark.parametrize(
    "make",
    [
        lambda n: ip(sport=n),
        lambda n: ip(6, dport=n),
        lambda n: ip(src=f"198.18.{n // 256}.{n % 256}"),
        lambda n: ip(6, src=f"2001:db8::{n:x}:0:0"),
    ],
    ids=["ports", "ports6", "sources", "sources6"],
)
def test_sequential_flows_get_even_shares(box, make):
    box.routes([fec(spread(16009, "EL"))])
    assert_shares(Counter(box.way(frame(make(n))) for n in range(N)), dict.fromkeys(CORES, 1))


@pytest.mark.parametrize("stride", [1, 4, 256, 1024])
def test_strided_els_get_even_shares(box, stride):
    box.routes(labels={16: spread(17)})
    els = range(16, 1 << 20, stride)[:N]
    assert_shares(
        Counter(box.way(frame(16, *pair(el), ip())) for el in els), dict.fromkeys(CORES, 1)
    )


def test_weights_are_kept_and_the_counters_agree(box):
    weights = {"core0": 1, "core1": 2, "core2": 5}
    box.routes(labels={16: [path(n, 77, weight=w) for n, w in enumerate(weights.values())]})
    observed = Counter(assignment(box, N))
    assert_shares(observed, weights)
    for key, load in box.loads().by_path.items():
        assert load.packets == load.by_el == observed[key.hop.dev]
        assert load.bytes == load.packets * len(frame(16, *pair(99), ip()).encode())


@pytest.mark.parametrize("labels", [(16, "EL"), (16,)], ids=["with-els", "without"])
def test_three_stages_with_consecutive_seeds_do_not_polarise(labels):
    ingress = Box([fec(spread(*labels, count=2))], seed=1)
    transits = [Box(labels={16: spread(16, count=2)}, seed=seed) for seed in (2, 3)]
    routes = Counter()
    for port in range(N // 2):
        sent = frame(ip(sport=port))
        labelled = ingress.out(sent)._replace(destination=sent.destination)
        routes[ingress.way(sent), *(router.way(labelled) for router in transits)] += 1
    assert_shares(routes, dict.fromkeys(product(CORES[:2], repeat=3), 1))


def test_losing_one_of_four_paths_moves_no_flow_of_the_other_three(box):
    before = assignment(box.routes(labels={16: spread(17)}))
    box.set_rewrite("core1", carrier=False)
    during = assignment(box)
    assert all(new == old for old, new in zip(before, during, strict=True) if old != "core1")
    assert_shares(Counter(during), dict.fromkeys(["core0", "core2", "core3"], 1))
    box.set_rewrite("core1", carrier=True)
    assert assignment(box) == before


def test_a_new_path_takes_flows_only_to_itself_and_a_new_label_moves_none(box):
    three = assignment(box.routes(labels={16: spread(17, count=3)}))
    four = assignment(box.routes(labels={16: spread(17)[::-1]}))
    assert {new for old, new in zip(three, four, strict=True) if new != old} == {"core3"}
    assert_shares(Counter(four), dict.fromkeys(CORES, 1))
    assert assignment(box.routes(labels={16: spread(18, "EL")})) == four


def test_a_paths_counters_outlive_a_change_of_its_group(box):
    box.routes(labels={16: spread(55, count=2)})
    first = Counter(assignment(box, 100))
    box.routes(labels={16: spread(55, count=3)}).collect()
    second = Counter(assignment(box, 100))
    loads = box.loads().by_path
    assert {key.hop.dev: load.packets for key, load in loads.items()} == first + second


def test_a_bonds_member_is_chosen_independently_of_the_path(box):
    finish(box.dataplane.set_bonds({"bond0": ("m0", "m1")}))
    box.routes(labels={16: spread(17, count=2)})
    for dev in CORES[:2]:
        box.set_rewrite(dev, bond="bond0")
    port = next(iter(box.dataplane.ports.all.values()))
    outcomes = [
        box.dataplane.probe(frame(16, *pair(el), ip()).encode(), port) for el in range(16, N)
    ]
    finish(box.dataplane.set_bonds({}))
    choices = Counter((outcome.path.hop.dev, outcome.member.hop.dev) for outcome in outcomes)
    assert_shares(choices, dict.fromkeys(product(CORES[:2], ("m0", "m1")), 1))
