"""Bucket tables keep weights, and move no flow that need not move."""

from hypothesis import given
from hypothesis import strategies as st

from eldp.rib.buckets import BUCKETS, fresh, imbalance, rebalance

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


def test_imbalance_is_measured_against_the_weights():
    assert [imbalance(loads, (1, 3)) for loads in ((10, 30), (20, 20), (0, 0))] == [0, 1, 0]
