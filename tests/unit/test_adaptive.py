"""The decisions of adaptive balancing, on simulated loads."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eldp.rib import adaptive
from eldp.rib.adaptive import Balancer
from eldp.rib.buckets import BUCKETS, fresh, imbalance, rebalance

LARGE = 10**6


class Simulation:
    def __init__(self, weights):
        self.weights, self.table = weights, bytearray(fresh(weights))
        self.balancer, self.now = Balancer(0), 0

    def run(self, rates, seconds):
        """`rates` are bytes a second by bucket. Returns the moves."""
        moves = []
        for _ in range(seconds):
            self.now += 1
            sent = [rates.get(bucket, 0) for bucket in range(BUCKETS)]
            if move := self.balancer.step(self.now, sent, bytes(self.table), self.weights):
                assert self.table[move.bucket] == move.source
                self.table[move.bucket] = move.target
                moves.append(move)
        return moves

    def loads(self, rates):
        members = range(len(self.weights))
        return [sum(r for bucket, r in rates.items() if self.table[bucket] == m) for m in members]


@pytest.mark.parametrize(
    ("weights", "flows"), [((1, 1), [6, 6]), ((1, 3), [3, 9]), ((1, 1, 1, 1), [3, 3, 3, 3])]
)
def test_large_flows_on_one_path_are_spread_by_weight_with_the_fewest_moves(weights, flows):
    group, rates = Simulation(weights), dict.fromkeys(range(12), LARGE)
    assert len(group.run(rates, 100)) == 12 - flows[0]
    assert group.loads(rates) == [count * LARGE for count in flows]


def test_small_flows_make_room_for_one_that_is_too_large_to_move():
    group = Simulation((1, 1))
    rates = dict.fromkeys(range(0, BUCKETS, 16), LARGE // 100) | {1: LARGE // 2}
    assert 1 not in [move.bucket for move in group.run(rates, 60)]
    assert imbalance(group.loads(rates), group.weights) <= adaptive.STOP


@pytest.mark.parametrize(
    "rates",
    [
        pytest.param({0: LARGE}, id="one flow"),
        pytest.param({0: LARGE, 1: LARGE, 1000: LARGE}, id="the skew would only change sides"),
        pytest.param(dict.fromkeys(range(10), 1000), id="little traffic"),
        pytest.param(dict.fromkeys(range(458, 558), LARGE), id="8 percent"),
        pytest.param({}, id="idle"),
    ],
)
def test_nothing_moves_without_enough_to_gain(rates):
    assert Simulation((1, 1)).run(rates, 20) == []


def test_a_burst_moves_nothing():
    group = Simulation((1, 1))
    assert group.run(dict.fromkeys(range(10), LARGE), 2) + group.run({}, 20) == []


def test_a_bucket_that_moved_rests_even_if_the_load_turns_round():
    group = Simulation((1, 1))
    (first,) = group.run({0: LARGE, 1: LARGE}, 10)
    turned = {first.bucket: LARGE, 1000: 10 * LARGE}
    assert group.run(turned, int(adaptive.REST) - 10) == []
    assert [move.bucket for move in group.run(turned, 10)] == [first.bucket]


def test_nothing_moves_to_a_path_that_is_down():
    group = Simulation((1, 0, 1))
    assert {move.target for move in group.run(dict.fromkeys(range(8), LARGE), 20)} == {2}


def test_a_path_keeps_its_last_bucket():
    group = Simulation((1, 1000, 1000))
    assert group.table.count(0) == 1
    assert group.run({0: LARGE}, 20) == []


@settings(max_examples=15)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=5), st.integers(0, 2**32))
def test_a_steady_load_settles_and_never_gets_less_even(weights, seed):
    group, chance = Simulation(tuple(weights)), random.Random(seed)
    rates = {chance.randrange(BUCKETS): int(LARGE * chance.paretovariate(1)) for _ in range(20)}
    history = [imbalance(group.loads(rates), weights)]
    for _ in range(15):
        moves = group.run(rates, 15)
        history.append(imbalance(group.loads(rates), weights))
    assert history == sorted(history, reverse=True)
    assert moves == []


@given(st.lists(st.integers(1, 1000), min_size=2, max_size=8), st.data())
def test_restoring_the_weights_moves_nothing_in_a_table_that_was_never_adapted(weights, data):
    weights, table = tuple(weights), fresh(tuple(weights))
    for _ in range(3):
        up = data.draw(st.tuples(*[st.booleans()] * len(weights)))
        table = rebalance(table, weights, up)
        assert rebalance(table, weights, up) == table
