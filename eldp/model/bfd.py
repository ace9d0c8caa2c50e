"""BFD's timers, and what is known of the sessions with neighbours."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eldp.model.prefix import Address


class Timers(NamedTuple):
    interval_ms: int = 300
    multiplier: int = 3


class BfdPeer(NamedTuple):
    """A neighbour on the interface `dev`, or else one further away, as seen from `local`."""

    address: Address
    dev: str | None = None
    local: Address | None = None


class SessionStatus(NamedTuple):
    up: bool = False
    failures: int = 0
    independent: bool = False
    """Whether the peer's BFD outlives its routing protocols: the C bit."""
    disabled: bool = False
    """Whether the peer has turned the session off, by AdminDown."""


@dataclass
class LivenessStatus:
    """What the liveness process last reported. The counts include those of its predecessors."""

    pid: int | None = None
    sessions: list[dict[str, Any]] = field(default_factory=list)
    """As rows of `show bfd`."""
    failures: int = 0
    drops: Counter[str] = field(default_factory=Counter)
