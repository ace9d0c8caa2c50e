"""What the protocols share: their backlogs, and the wait before a new label is advertised."""

import asyncio
from types import SimpleNamespace

import pytest

from eldp.router.scheduler import Scheduler
from eldp.signalling import advertiser
from eldp.signalling.backlog import Backlog, keys_in_order
from eldp.steps import finish


def test_a_backlog_yields_every_key_of_tables_that_change_and_marks_few_at_a_time():
    live, dropped = dict.fromkeys(range(10_000)), dict.fromkeys(range(10_000, 20_000))
    backlog = Backlog()
    for _ in range(3):
        backlog.add_all(live)
    backlog.consume(dropped)
    assert not backlog.marked and len(backlog) == 20_000
    taken = backlog.take(100)
    assert len(backlog.marked) < 5000
    while backlog:
        live[-len(taken)] = None
        taken += backlog.take(100)
    assert sorted(key for key in taken if key >= 0) == list(range(20_000)) and not dropped


def test_the_keys_of_several_tables_come_once_and_in_order():
    tables = [set(range(0, 10_000, 2)), dict.fromkeys(range(9999, -1, -3))]
    assert list(finish(keys_in_order(tables))) == sorted({*tables[0], *tables[1]})


@pytest.mark.parametrize("maps", ["follow", "follow late", "never rest", "hang"])
def test_only_a_new_label_waits_for_the_maps_and_not_for_ever(monkeypatch, maps):
    monkeypatch.setattr(advertiser, "PATIENCE", 600 if maps == "follow" else 0)
    monkeypatch.setattr(advertiser, "LONGEST_WAIT", 0.05 if maps == "hang" else 600)
    follows = maps.startswith("follow")

    async def scenario():
        events, asked, followed = asyncio.Queue(), asyncio.Event(), asyncio.Event()

        async def installed():
            asked.set()
            if maps == "never rest":
                speaker.note_new_label()
            else:
                await followed.wait()

        def send():
            events.put_nowait((node.installing, len(saves) > 0))
            yield from ()

        saves = []
        labels = SimpleNamespace(save=lambda: saves.append(None))
        node = SimpleNamespace(
            scheduler=Scheduler(), labels=labels, installing=True, installed=installed
        )
        speaker = advertiser.Advertiser(node, "test", send)
        speaker.wake()
        assert await events.get() == (True, True)
        saves.clear()
        speaker.note_new_label()
        speaker.wake()
        if follows:
            await asyncio.wait_for(asked.wait(), 60)
            assert events.empty()
            node.installing = False
            followed.set()
        assert await events.get() == (not follows, True)

    asyncio.run(scenario())
