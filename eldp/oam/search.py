"""Finds every path of an LSP by narrowing a set of keys hop by hop. It does no I/O of its own."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from eldp.model.labels import ELI
from eldp.model.prefix import Address
from eldp.oam.echo.fec import Fec, Kind, NilFec, PrefixFec
from eldp.oam.echo.mapping import FecChange, Flag, Mapping
from eldp.oam.echo.message import Code, Echo, meaning
from eldp.oam.echo.multipath import Form
from eldp.oam.stacks import lsp_labels

BLOCK = 256
"""The keys of one round. Another round follows while some next hop has had none."""
MAX_ROUNDS = 32
MAX_BRANCHES = 2048
MAX_SILENT = 3
"""How many routers in a row may keep silent before the path counts as broken."""
SAMPLES = 16
"""Keys that are followed one by one, where a router does not say how it shares them out."""
NO_REPLY = "no reply"

_SWITCHED = (Code.SWITCHED, Code.UPSTREAM_UNKNOWN, Code.SEE_MAPPINGS, Code.FEC_CHANGED)
_KEY_BITS = 0xFFFFFF


@dataclass(frozen=True)
class Way:
    """What a request must say to be understood at some point of a path."""

    fecs: tuple[Fec, ...]
    mapping: Mapping | None
    """As the router before announced it. None after one that did not."""
    labelled: bool
    """Whether the keys are the ELs on the wire here."""
    pinned: bool = True
    """Whether the EL alone has led here. If not, the probe's UDP ports matter too."""


class Answer(NamedTuple):
    echo: Echo
    source: Address
    seconds: float


Ask = Callable[[Way, Sequence[int], int], Awaitable[Answer | None]]
"""Sends a request with that TTL down the path of the first key, and offers all the keys."""


@dataclass(eq=False)
class Branch:
    """One hop: a link, and the router at its far end."""

    address: Address | None
    """That router's on the link. None if neither it nor the router before has answered."""
    way: Way
    dev: str | None = None
    keys: list[int] = field(default_factory=list)
    answer: Answer | None = None
    problem: str = ""
    warning: str = ""
    children: dict[object, Branch] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return self.answer is not None and self.answer.echo.code == Code.EGRESS

    @property
    def unfinished(self) -> bool:
        return not self.keys or any(child.unfinished for child in self.children.values())

    def paths(self) -> Iterator[tuple[Branch, ...]]:
        """From here to each leaf."""
        if not self.children:
            yield (self,)
        for child in self.children.values():
            yield from ((self, *rest) for rest in child.paths())


FirstHops = Callable[[range], Awaitable[dict[Branch, list[int]]]]
"""Shares a block of keys out among the ingress's own next hops."""


class Search:
    def __init__(self, ask: Ask, max_ttl: int) -> None:
        self._ask, self._max_ttl = ask, max_ttl
        self._branches = 0

    async def run(self, first_hops: FirstHops) -> None:
        """The blocks are always the same, so that a path keeps its keys from search to search."""
        for number in range(1, MAX_ROUNDS + 1):
            shares = await first_hops(range(number * BLOCK, (number + 1) * BLOCK))
            await _together(self._explore(root, keys, 1) for root, keys in shares.items())
            if not any(root.unfinished for root in shares):
                return

    async def _explore(self, branch: Branch, keys: list[int], ttl: int) -> None:
        if not keys or not branch.unfinished:
            return
        known_silent = bool(branch.keys) and branch.answer is None
        branch.keys += keys
        answer = None if known_silent else await self._question(branch, keys, ttl)
        if answer is None:
            await self._pass_over(branch, keys, ttl, 1)
            if known_silent or not branch.children:
                return
            if (answer := await self._question(branch, keys, ttl)) is None:
                return
            branch.children.clear()  # it was only slow, and what lay behind it may be itself
        branch.answer = answer
        if answer.echo.code in _SWITCHED:
            await self._descend(branch, answer.echo, keys, ttl)
        elif not branch.ok:
            branch.problem = meaning(answer.echo.code)

    async def _question(self, branch: Branch, keys: list[int], ttl: int) -> Answer | None:
        answer = await self._ask(branch.way, keys, ttl)
        if answer and answer.echo.code == Code.MAPPING_MISMATCH:
            branch.warning = meaning(Code.MAPPING_MISMATCH)
            answer = await self._ask(replace(branch.way, mapping=None), keys, ttl)
        if answer and answer.echo.code == Code.WRONG_PROTOCOL:  # as where LDP is stitched to SR
            branch.warning = meaning(Code.WRONG_PROTOCOL)
            branch.way = replace(branch.way, fecs=tuple(map(_generic, branch.way.fecs)))
            answer = await self._ask(branch.way, keys, ttl)
        # The end of an outer LSP need not be that of the inner one (RFC 8029 section 4.6).
        while answer and answer.echo.code == Code.EGRESS and len(branch.way.fecs) > 1:
            branch.way = replace(branch.way, fecs=branch.way.fecs[1:])
            answer = await self._ask(replace(branch.way, mapping=None), keys, ttl)
        return answer

    async def _descend(self, branch: Branch, reply: Echo, keys: list[int], ttl: int) -> None:
        mappings = reply.mappings
        shares = [keys] if len(mappings) == 1 else [_share(m, keys) for m in mappings]
        if ttl >= self._max_ttl:
            branch.problem = f"no end within {self._max_ttl} hops"
        elif not any(shares):
            await self._sample(branch, keys, ttl + 1, 0)
        else:
            work = []
            for mapping, share in zip(mappings, shares, strict=True):
                address = mapping.interface.address
                name = mapping.interface, *lsp_labels([label.label for label in mapping.labels])
                way = _follow(branch.way, mapping, only=len(mappings) == 1)
                if (child := self._child(branch, name, address, way)) is None:
                    continue
                if reply.code == Code.SEE_MAPPINGS and mapping.code not in (0, *_SWITCHED):
                    child.keys += share  # this next hop alone is at fault (RFC 8029 section 3.4)
                    child.problem = meaning(mapping.code)
                else:
                    work.append(self._explore(child, share, ttl + 1))
            await _together(work)

    async def _pass_over(self, branch: Branch, keys: list[int], ttl: int, silent: int) -> None:
        """Looks for routers behind one that is the last of `silent` in a row to say nothing."""
        if silent <= MAX_SILENT and ttl < self._max_ttl:
            await self._sample(branch, keys, ttl + 1, silent)
        if not any(child.answer or child.children for child in branch.children.values()):
            branch.children.clear()
            branch.problem = NO_REPLY

    async def _sample(self, parent: Branch, keys: list[int], ttl: int, silent: int) -> None:
        """Learns where keys go from the routers that they reach."""
        way, keys = replace(parent.way, mapping=None), keys[:SAMPLES]
        groups = await self._destinations(way, keys, ttl)
        lost = groups.pop(None, [])
        if lost and (unknown := self._child(parent, None, None, way)) and unknown.unfinished:
            unknown.keys += lost
            await self._pass_over(unknown, lost, ttl, silent + 1)
            if unknown.children and None not in (late := await self._destinations(way, lost, ttl)):
                del parent.children[None]
                for address, group in late.items():
                    groups[address] = sorted(groups[address] + group)
        await _together(
            self._explore(child, group, ttl)
            for address, group in groups.items()
            if (child := self._child(parent, address, address, way))
        )

    async def _destinations(
        self, way: Way, keys: list[int], ttl: int
    ) -> dict[Address | None, list[int]]:
        """The keys by the interface that each arrives on; under None, if it gets no answer."""
        answers = await asyncio.gather(*(self._ask(way, [key], ttl) for key in keys))
        groups: dict[Address | None, list[int]] = defaultdict(list)
        for key, answer in zip(keys, answers, strict=True):
            arrival = answer and answer.echo.arrival
            groups[arrival.interface.address if arrival else answer and answer.source].append(key)
        return groups

    def _child(
        self, parent: Branch, name: object, address: Address | None, way: Way
    ) -> Branch | None:
        if name not in parent.children:
            if self._branches == MAX_BRANCHES:
                parent.warning = f"not followed further: past the limit of {MAX_BRANCHES} hops"
                return None
            self._branches += 1
            parent.children[name] = Branch(address, way)
        return parent.children[name]


async def _together(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    async with asyncio.TaskGroup() as group:
        for coroutine in work:
            group.create_task(coroutine)


def _share(mapping: Mapping, keys: list[int]) -> list[int]:
    multipath = mapping.multipath
    named = set(multipath.labels) or {address & _KEY_BITS for address in multipath.addresses}
    return [key for key in keys if key in named]


def _follow(way: Way, mapping: Mapping, *, only: bool) -> Way:
    multipath = mapping.multipath
    same_els = multipath.associated in ((), multipath.labels)
    # Without RFC 8012 a router sets no flag, and may name only the label that it swaps.
    flagged = bool(mapping.flags & Flag.BY_LABEL)
    terse = not flagged and len(mapping.labels) <= 1
    has_pair = terse or any(label.label == ELI for label in mapping.labels)
    by_el = way.labelled and (flagged or multipath.form is Form.LABEL_MASK)
    return Way(
        _changed(way.fecs, mapping.changes),
        mapping,
        labelled=way.labelled and same_els and has_pair,
        pinned=way.pinned and (only or by_el),
    )


def _generic(fec: Fec) -> Fec:
    return PrefixFec(Kind.GENERIC, fec.prefix) if isinstance(fec, PrefixFec) else fec


def _changed(fecs: tuple[Fec, ...], changes: Iterable[FecChange]) -> tuple[Fec, ...]:
    changed = fecs
    for change in changes:
        changed = (change.fec or NilFec(), *changed) if change.push else changed[1:]
    return changed or fecs
