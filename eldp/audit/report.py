"""What was found in a capture, with repetitions counted and not repeated."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eldp.model.labels import EL, ELI, FIRST_UNRESERVED, Stack, StackEntry

MAX_ROWS = 250_000
"""Of each of the three lists."""
MAX_ENTROPY_LABELS = 1000
"""Distinct ones that are counted for a stack."""


class Advertisement(NamedTuple):
    """None stands for what the message does not say, or cannot."""

    protocol: str
    router: str
    subject: str
    labels: tuple[int, ...] = ()
    elc: bool | None = None
    erld: int | None = None
    msd: int | None = None
    note: str | None = None


class Problem(NamedTuple):
    protocol: str
    problem: str


Finding = Advertisement | Problem


@dataclass
class _StackUse:
    frame: int
    packets: int = 0
    entropy_labels: set[int] = field(default_factory=set)
    faults: set[str] = field(default_factory=set)


class Report:
    def __init__(self) -> None:
        self.frames = 0
        self.omitted = 0
        self._stacks: dict[Stack, _StackUse] = {}
        self._first: dict[type[Finding], dict[Finding, int]] = {Advertisement: {}, Problem: {}}
        self._counts: Counter[Finding] = Counter()

    def add(self, frame: int, finding: Finding) -> None:
        first = self._first[type(finding)]
        if finding in first or len(first) < MAX_ROWS:
            first.setdefault(finding, frame)
            self._counts[finding] += 1
        else:
            self.omitted += 1

    def add_stack(self, frame: int, entries: list[StackEntry]) -> None:
        stack, entropy = _fold(entries)
        if stack not in self._stacks and len(self._stacks) >= MAX_ROWS:
            self.omitted += 1
            return
        use = self._stacks.setdefault(stack, _StackUse(frame))
        use.packets += 1
        if entropy and len(use.entropy_labels) < MAX_ENTROPY_LABELS:
            use.entropy_labels.add(entropy[0].label)
        faults = {
            "cut off": not entries or not entries[-1].bottom,
            "an ELI ends the stack": ELI in stack and entries[-1].bottom,
            "an EL is a reserved label": any(el.label < FIRST_UNRESERVED for el in entropy),
            "an EL's TTL is not 0": any(el.ttl for el in entropy),
        }
        use.faults.update(fault for fault, found in faults.items() if found)

    def as_json(self) -> dict[str, Any]:
        return {
            "frames": self.frames,
            "stacks": [
                {
                    "frame": use.frame,
                    "labels": list(stack),
                    "packets": use.packets,
                    "entropy_labels": len(use.entropy_labels),
                    "erld_needed": stack.index(EL) + 2 if EL in stack else None,
                    "note": "; ".join(sorted(use.faults)) or None,
                }
                for stack, use in self._stacks.items()
            ],
            "advertisements": self._rows(Advertisement),
            "problems": self._rows(Problem),
            "omitted": self.omitted,
        }

    def _rows(self, kind: type[Finding]) -> list[dict[str, Any]]:
        return [
            {"frame": frame, "seen": self._counts[finding], **_fields(finding)}
            for finding, frame in sorted(self._first[kind].items(), key=lambda item: item[1])
        ]


def _fields(finding: Finding) -> dict[str, Any]:
    return {k: list(v) if isinstance(v, tuple) else v for k, v in finding._asdict().items()}


def _fold(entries: list[StackEntry]) -> tuple[Stack, list[StackEntry]]:
    """The stack as the configuration would write it, and its ELs."""
    stack: Stack = ()
    entropy, rest = [], iter(entries)
    for entry in rest:
        if entry.label == ELI and (el := next(rest, None)):
            entropy.append(el)
            stack += (EL,)
        else:
            stack += (entry.label,)
    return stack, entropy
