"""BFD's timers, and what is known of the sessions with neighbours."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Timers(NamedTuple):
    interval_ms: int = 300
    multiplier: int = 3


@dataclass
class LivenessStatus:
    """What the liveness process last reported. The counts include those of its predecessors."""

    pid: int | None = None
    sessions: list[dict[str, Any]] = field(default_factory=list)
    """As rows of `show bfd`."""
    failures: int = 0
    drops: Counter[str] = field(default_factory=Counter)
