"""A flood of log lines is summed up."""

import logging
from logging.handlers import BufferingHandler

from eldp.daemon import floods


def test_a_flood_is_cut_short_and_counted_and_hides_no_other_line(monkeypatch):
    timers = []
    monkeypatch.setattr(floods.threading.Timer, "start", lambda timer: timers.append(timer))
    handler, log = BufferingHandler(10_000), logging.Logger("flooding")
    handler.addFilter(floods.FloodFilter(handler))
    log.addHandler(handler)
    for number in range(1000):
        log.warning("flap %d", number)
    log.warning("something else")
    (timer,) = timers
    timer.function(*timer.args)
    assert [record.getMessage() for record in handler.buffer[floods.BURST - 1 :]] == [
        f"flap {floods.BURST - 1}",
        "something else",
        f"{1000 - floods.BURST} more lines of one kind, the last: flap 999",
    ]
