"""Notices are listed while they hold, and logged when they appear."""

import asyncio
import logging

from eldp.daemon.notices import Notices
from eldp.model.notice import Level, Notice
from eldp.router.scheduler import Scheduler

SLOW = Notice(Level.NOTE, "core0", "slow").row()
BROKEN = Notice(Level.ERROR, "core1", "broken", "mend it").row()


def test_a_notice_is_logged_each_time_that_it_appears_and_no_more(caplog):
    caplog.set_level(logging.INFO)

    async def listed(*rounds):
        rows = iter(rounds)
        notices = Notices(Scheduler(), lambda: next(rows))
        return [await notices.read() for _ in rounds]

    rounds = [SLOW, None, SLOW], [SLOW, BROKEN], [BROKEN], [SLOW]
    assert asyncio.run(listed(*rounds)) == [[SLOW], [BROKEN, SLOW], [BROKEN], [SLOW]]
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("INFO", "core0: slow"),
        ("ERROR", "core1: broken; mend it"),
        ("INFO", "core0: slow"),
    ]
