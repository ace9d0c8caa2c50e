"""A copy of ospfd's database, kept up by asking only for what has changed."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from ipaddress import IPv4Address

from eldp.signalling.ospf import answers, prose
from eldp.signalling.ospf.answers import Batch, Lsa, Survey
from eldp.signalling.ospf.lsas import LsaType
from eldp.steps import Steps, blocking, gather, pieces

_BATCHES_AT_ONCE = 32
_ROUTERS_A_SECOND = 200
"""Paces the listings that mere checksums call for. Refreshes change those all the time."""
_DISTRUST_AFTER = 300.0
"""Seconds after which LSAs are listed anyway, since two changes can cancel out in a sum."""


class Mirror:
    def __init__(self, ask: Callable[[Sequence[str]], list[str]]) -> None:
        self.router_id = IPv4Address(0)
        self.lsas: dict[tuple[LsaType, IPv4Address], tuple[Lsa, ...]] = {}
        """By type and advertising router."""
        self.flawed: dict[tuple[LsaType, IPv4Address], list[Lsa]] = {}
        """Those of them that are partial or malformed."""
        self.version = 0
        """Rises with each change of contents, and not with a refresh."""
        self.asked: Counter[str] = Counter()
        self._ask = ask
        self._survey: Survey | None = None
        self._listed: dict[tuple[LsaType, str], list[str]] = {}
        self._listed_at = 0.0

    def follow(self) -> Steps[None]:
        """If it fails, the copy is partly new, and the next call takes it from there."""
        survey = answers.read_survey(*(yield from self._exchange("survey", answers.SURVEY)))
        if not self._is_due(survey):
            return
        self._survey = None
        *status, text = yield from self._exchange("listing", (*answers.SURVEY, answers.LISTING))
        survey = answers.read_survey(*status)
        listed = yield from answers.read_listing(text, survey)
        for gone in pieces([key for key in self._listed if key not in listed]):
            for key in gone:
                self._store(Batch(*key), ())
                del self._listed[key]
            yield None
        changed = [Batch(*key) for key, words in listed.items() if words != self._listed.get(key)]
        for batches in pieces(changed, _BATCHES_AT_ONCE):
            yield from self._fetch(batches)
            self._listed.update((batch, listed[batch]) for batch in batches)
        self.version += survey.router_id != self.router_id
        self.router_id, self._survey, self._listed_at = survey.router_id, survey, time.monotonic()

    def distrust(self) -> None:
        """Has the next call list the LSAs, whatever the survey says."""
        self._survey = None

    def _is_due(self, survey: Survey) -> bool:
        if not self._survey or survey.shape != self._survey.shape:
            return True
        same = survey.checksums == self._survey.checksums
        wait = _DISTRUST_AFTER if same else survey.routers / _ROUTERS_A_SECOND
        return time.monotonic() >= self._listed_at + wait

    def _fetch(self, batches: list[Batch]) -> Steps[None]:
        commands, incomplete = [batch.command() for batch in batches], {}
        for batch, text in zip(batches, (yield from self._exchange("lsas", commands)), strict=True):
            found = yield from gather(answers.read_batch(batch, text))
            if any(lsa.partial for lsa in found):
                incomplete[batch] = found
            else:
                self._store(batch, tuple(found))
        if incomplete:
            texts = yield from self._exchange("lsas", [batch.command("") for batch in incomplete])
            for (batch, found), text in zip(incomplete.items(), texts, strict=True):
                words = prose.read(text)
                whole = (
                    prose.completed(lsa, words.get(lsa[:2], "")) if lsa.partial else lsa
                    for lsa in found
                )
                self._store(batch, tuple((yield from gather(whole))))

    def _store(self, batch: Batch, found: tuple[Lsa, ...]) -> None:
        key = batch.type, IPv4Address(batch.router)
        if found == self.lsas.get(key, ()):
            return
        self.version += 1
        self.lsas.pop(key, None)
        self.flawed.pop(key, None)
        if found:
            self.lsas[key] = found
        if flawed := [lsa for lsa in found if lsa.partial or lsa.fault]:
            self.flawed[key] = flawed

    def _exchange(self, what: str, commands: Sequence[str]) -> Steps[list[str]]:
        self.asked[what] += len(commands) if what == "lsas" else 1
        return blocking(partial(self._ask, commands))
