"""Follows a kind of kernel object of which each event tells the whole state, such as links."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from eldp.kernel.netlink import Events, dump_in_steps
from eldp.steps import Steps, pieces

K = TypeVar("K")
V = TypeVar("V")


class Records(Generic[K, V]):
    def __init__(
        self,
        events: Events,
        dumps: Sequence[tuple[int, bytes]],
        decode: Callable[[bytes], tuple[K, V | None] | None],
        known: dict[K, V],
        report: Callable[[list[tuple[K, V | None, V | None]]], None],
    ) -> None:
        """`decode` gives the value None for a deletion. `report` gets keys, old and new values."""
        self.events = events
        self._dumps, self._decode, self._known, self._report = dumps, decode, known, report
        self._told: dict[object, set[K]] = {}
        """For each dump that is under way, the keys of which an event has since said more."""

    def poll(self) -> bool:
        """Takes in some of the events that wait. False if there were none."""
        self.take(messages := self.events.take())
        return bool(messages)

    def take(self, messages: Iterable[bytes]) -> None:
        records = [record for record in map(self._decode, messages) if record]
        for told in self._told.values():
            told.update(key for key, _ in records)
        self._store(records)

    def take_events(self) -> Steps[None]:
        while self.poll():
            yield None

    def read(self) -> Steps[None]:
        """A dump can skip an object while others go, so it takes two to show that one is gone."""
        missing = yield from self._dump(set())
        if missing:
            yield from self._dump(missing)

    def _dump(self, missing_before: set[K]) -> Steps[set[K]]:
        found: dict[K, V | None] = {}

        def take(raw: bytes) -> None:
            if record := self._decode(raw):
                found[record[0]] = record[1]

        yield from self.take_events()
        known, missing = self._known, set[K]()
        told = self._told[take] = set()
        try:
            for kind, body in self._dumps:
                yield from dump_in_steps(kind, body, take)
            yield from self.take_events()
            for piece in pieces(found.items()):
                self._store((k, v) for k, v in piece if k not in told and known.get(k) != v)
                yield None
            for keys in pieces(list(known)):
                absent = {key for key in keys if key not in found and key not in told}
                self._store((key, None) for key in absent & missing_before)
                missing |= absent
                yield None
        finally:
            del self._told[take]
        return missing

    def _store(self, records: Iterable[tuple[K, V | None]]) -> None:
        changes = []
        for key, value in records:
            changes.append((key, self._known.get(key), value))
            if value is None:
                self._known.pop(key, None)
            else:
                self._known[key] = value
        if changes:
            self._report(changes)
