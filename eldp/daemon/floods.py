"""Sums up a flood of log lines, so that it hides nothing else."""

import logging
import threading
import time
from dataclasses import dataclass

BURST = 100
PERIOD = 10.0


@dataclass
class _Source:
    """One place in the code that logs."""

    since: float
    count: int = 0
    last: logging.LogRecord | None = None


class FloodFilter(logging.Filter):
    """Passes a burst from each source in a period, and then says how many more there were."""

    def __init__(self, handler: logging.Handler) -> None:
        super().__init__()
        self._handler = handler
        self._sources: dict[tuple[str, int], _Source] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG or hasattr(record, "summary"):
            return True
        now, key = time.monotonic(), (record.pathname, record.lineno)
        if (source := self._sources.get(key)) is None or now >= source.since + PERIOD:
            source = self._sources[key] = _Source(now)
        source.count, source.last = source.count + 1, record
        if source.count == BURST + 1:  # a thread, since any thread may log
            timer = threading.Timer(source.since + PERIOD - now, self._sum_up, [source])
            timer.daemon = True
            timer.start()
        return source.count <= BURST

    def _sum_up(self, source: _Source) -> None:
        assert source.last
        text = f"{source.count - BURST:,} more lines of one kind, the last: "
        values = {"msg": text + source.last.getMessage(), "args": (), "summary": True}
        self._handler.handle(logging.makeLogRecord(vars(source.last) | values))
