"""How long eldp waits before it does again what another tool has undone."""

import time

import pytest

from eldp.router.restraint import Restraint


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def wait_after_a_removal(restraint, clock):
    began = clock[0]
    restraint.note("eth0", grace=1)
    assert not restraint.holds("eth1")
    while not restraint.tick():
        assert restraint.holds("eth0")
        clock[0] += 1
    assert not restraint.holds("eth0") and not restraint.given_way()
    return clock[0] - began


def test_a_tool_that_insists_is_answered_ever_more_slowly(clock):
    restraint = Restraint()
    waits = [wait_after_a_removal(restraint, clock) for _ in range(11)]
    assert waits == [1, 1, 1, 60, 120, 240, 480, 960, 1920, 3600, 3600]


def test_ten_minutes_of_peace_are_a_fresh_start(clock):
    restraint = Restraint()
    assert [wait_after_a_removal(restraint, clock) for _ in range(4)][-1] == 60
    clock[0] += 600
    assert wait_after_a_removal(restraint, clock) == 1
