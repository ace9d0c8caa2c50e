"""No label has two owners, whatever a reload or a restart moves."""

import asyncio
import random
from contextlib import ExitStack

import pytest

from eldp.errors import CapacityError, ConfigError
from eldp.model.host import Host
from eldp.model.route import POP, Source
from eldp.rib.rib import Rib, Update
from eldp.router.scheduler import Scheduler
from eldp.state import State
from tests.support.labels import dynamic, label_manager

JOURNAL = "labels.state.json.journal"
NET = "49.0001.0000.0000.0001.00"
TOPOLOGY = """
[nodes]
a = {}
b = {}
[bindings]
far = { anchor = "a", sid = 1000, tail = "b", tunnel = "t" }
"""


@pytest.fixture(params=["label", "vrf", "isis", "sr"])
def greedy(request, tmp_path):
    """A configuration that claims label 1000, and the key that does."""
    (file := tmp_path / "topology.toml").write_text(TOPOLOGY)
    section, key = {
        "label": ([{"in": 1000, "pop": True}], r"label\[1\].in"),
        "vrf": ([{"name": "blue", "interfaces": ["eth1"], "label": 1000}], r"vrf\[1\].label"),
        "isis": ({"net": NET, "interfaces": ["eth0"], "srgb": [900, 1000]}, "isis.srgb"),
        "sr": ({"topology": str(file), "install": False}, "sr.topology"),
    }[request.param]
    return dynamic(1000, 1009, **{request.param: section}), key


async def run_all(scheduler):
    for job in reversed(scheduler.jobs):
        job.wake()
        await job.done()


def test_a_reload_may_not_claim_a_label_in_use_even_outside_the_range(tmp_path, greedy):
    config, key = greedy
    labels = label_manager(tmp_path, dynamic(1000, 1009))
    assert labels.allocate("ldp x") == 1000
    labels.configure(dynamic(2000, 2009))
    assert (labels.allocate("ldp x"), labels.allocate("ldp y")) == (1000, 2000)
    with pytest.raises(ConfigError, match=f'eldp.toml: {key}.*label 1000 is in use by "ldp x"'):
        labels.check(config)
    labels.release("ldp x")
    labels.check(config)


def test_nothing_that_a_reload_claims_is_handed_out_until_it_is_refused(tmp_path, greedy):
    async def scenario():
        labels = label_manager(tmp_path, dynamic(1000, 1001), scheduler=(jobs := Scheduler()))
        with ExitStack() as undo:
            labels.reserve(greedy[0], undo)
            assert labels.allocate("ldp x") == 1001
            with pytest.raises(CapacityError):
                labels.allocate("ldp y")
        await run_all(jobs)
        assert labels.allocate("ldp y") == 1000

    asyncio.run(scenario())


def test_at_a_start_the_file_wins_and_all_other_saved_labels_stay(tmp_path, greedy):
    State(tmp_path).save("labels", {"ldp x": 1000, "ldp y": 1001, "ldp outside": 16})
    for _ in range(2):
        labels = label_manager(tmp_path, greedy[0])
        assert [labels.allocate(f"ldp {name}") for name in ("x", "y", "outside")] == [
            1002,
            1001,
            1003,
        ]
        labels.save()


def test_a_label_is_not_handed_out_while_the_rib_has_a_route_for_it(tmp_path):
    async def scenario():
        rib, jobs = Rib(Host()), Scheduler()
        rib.update(Source.STATIC, Update(labels={1000: POP}))
        labels = label_manager(tmp_path, dynamic(1000, 1000), rib, jobs)
        await run_all(jobs)
        with pytest.raises(CapacityError):
            labels.allocate("ldp x")
        rib.update(Source.STATIC, Update(labels={1000: None}))
        await run_all(jobs)
        assert labels.allocate("ldp x") == 1000

    asyncio.run(scenario())


def test_the_journal_stays_small_and_right_while_labels_change_during_its_rewrites(tmp_path):
    async def scenario():
        config, chance, given = dynamic(1000, 9999), random.Random(1), {}
        labels = label_manager(tmp_path, config, scheduler=(jobs := Scheduler()))
        for turn in range(60_000):
            if given.pop(owner := f"bgp {chance.randrange(2000)}", None):
                labels.release(owner)
            else:
                given[owner] = labels.allocate(owner)
            if turn % 100 == 0:
                labels.save()
                await asyncio.sleep(0)
        await run_all(jobs)
        assert (tmp_path / JOURNAL).read_text().count("bgp") < 10_000
        after = label_manager(tmp_path, config)
        assert {owner: after.allocate(owner) for owner in given} == given

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("damage", "label"),
    [(lambda data: data[:-5], 1001), (lambda data: data.replace(b"1001", b"1007"), 1000)],
)
def test_a_damaged_journal_is_set_aside_and_made_again(tmp_path, caplog, damage, label):
    labels = label_manager(tmp_path, dynamic(1000, 1009))
    for owner in "abc":
        labels.allocate(owner)
        labels.save()
    (tmp_path / JOURNAL).write_bytes(damage((tmp_path / JOURNAL).read_bytes()))
    for _ in range(2):
        labels = label_manager(tmp_path, dynamic(1000, 1009))
        assert labels.allocate("b") == label
        labels.save()
    assert caplog.text.count("is damaged") == 1 and (tmp_path / f"{JOURNAL}.damaged").exists()


def test_what_could_not_be_saved_or_was_removed_is_saved_later(tmp_path):
    async def scenario():
        folder, config = tmp_path / "missing", dynamic(1000, 1009)
        labels = label_manager(folder, config, scheduler=(jobs := Scheduler()))
        assert [labels.allocate(owner) for owner in "ab"] == [1000, 1001]
        labels.save()
        await run_all(jobs)
        assert jobs.jobs[0].fault
        folder.mkdir()
        for _ in range(2):
            await run_all(jobs)
            assert label_manager(folder, config).allocate("b") == 1001
            (folder / JOURNAL).unlink()

    asyncio.run(scenario())
