"""Bucket tables keep weights, and move no flow that need not move."""

import random

from hypothesis import given
from hypothesis import strategies as st

from eldp.rib.buckets import BUCKETS, Claims, follow, fresh, imbalance, rebalance, standbys
from eldp.steps import finish

weights = st.lists(st.integers(1, 1000), min_size=2, max_size=12).map(tuple)


@given(weights)
def test_every_member_gets_its_share_and_at_least_one_bucket(weights):
    table = fresh(weights)
    assert len(table) == BUCKETS
    for member, weight in enumerate(weights):
        share = BUCKETS * weight / sum(weights)
        assert max(1, share - len(weights)) <= table.count(member) <= share + 1


@given(weights, st.lists(st.integers(0, 11), max_size=6))
def test_flows_move_only_from_a_member_that_leaves_or_to_one_that_joins(weights, flaps):
    table, up = fresh(weights), [True] * len(weights)
    for member in (flap % len(weights) for flap in flaps):
        if up[member] and sum(up) == 1:
            continue
        up[member] = not up[member]
        before, table = table, rebalance(table, weights, tuple(up))
        moves = {(old, new) for old, new in zip(before, table, strict=True) if old != new}
        assert {move[up[member]] for move in moves} == {member}
        assert all(up[owner] for owner in table)


def test_a_path_that_flaps_gets_its_own_flows_back():
    weights = (1, 2, 3, 4)
    without = rebalance(fresh(weights), weights, (True, False, True, True))
    assert rebalance(without, weights, (True,) * 4) == fresh(weights)


@given(weights, st.lists(st.integers(0, 11), max_size=12), st.integers())
def test_whatever_went_before_a_path_that_comes_back_gets_its_own_flows(weights, flaps, seed):
    members = range(len(weights))
    first = table = bytes(random.Random(seed).sample(fresh(weights), BUCKETS))
    up, claims = (True,) * len(weights), Claims(first)

    def toggled(member):
        return tuple(alive != (other == member) for other, alive in enumerate(up))

    for member in (flap % len(weights) for flap in flaps):
        if not any(after := toggled(member)):
            continue
        new, new_claims = follow(table, weights, after, claims)
        moves = {move for move in zip(table, new, strict=True) if move[0] != move[1]}
        assert {move[after[member]] for move in moves} == {member}
        assert set(new) == {other for other in members if after[other]}
        exact = rebalance(new, weights, after)
        assert all(abs(new.count(m) - exact.count(m)) <= len(weights) for m in members)
        if up[member]:
            spare = finish(standbys(table, weights, up, claims, members))
            assert all(spare[b] == new[b] for b in range(BUCKETS) if table[b] == member)
            assert follow(new, weights, up, new_claims)[0] == table
        table, claims, up = new, new_claims, after
    assert follow(table, weights, (True,) * len(weights), claims)[0] == first


def test_imbalance_is_measured_against_the_weights():
    assert [imbalance(loads, (1, 3)) for loads in ((10, 30), (20, 20), (0, 0))] == [0, 1, 0]
