"""Reads a segment, such as `adj:P3:P2:L1`, against a topology."""

import difflib
from collections.abc import Iterable
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from eldp.errors import ConfigError
from eldp.model.topology import Binding, Link
from eldp.placement.graph import Graph


class SegmentError(ConfigError):
    def __init__(self, segment: str, problem: str) -> None:
        super().__init__(f'segment "{segment}": {problem}')


class Unknown(LookupError):
    def __init__(self, kind: str, word: str, known: Iterable[str]) -> None:
        super().__init__(f'the topology has no {kind} "{word}"')
        self._word, self._known = word, known

    def with_hint(self) -> str:
        """Compares the word with every name, which is slow in a large topology."""
        folded = {name.lower(): name for name in self._known}
        close = difflib.get_close_matches(self._word[:80].lower(), folded, 1)
        return f'{self}; did you mean "{folded[close[0]]}"?' if close else str(self)


class Kind(StrEnum):
    NODE = "node"
    ADJ = "adj"
    ADJSET = "adjset"
    BUNDLE = "bundle"
    MEMBER = "member"
    BINDING = "binding"


_FORMS = (
    "node:NAME, adj:FROM:TO[:LINK], adjset:FROM:TO, bundle:FROM:TO[:LINK], "
    "member:FROM:TO[:LINK]:MEMBER or binding:NAME"
)


class Segment(NamedTuple):
    text: str
    owner: str
    """The router whose SID it is."""
    end: str
    """Where the next segment starts."""
    capable: bool
    """Whether a pair may follow it."""
    routed: bool
    """Whether every router knows it, and forwards it to its owner on the shortest paths."""
    sid: int | None
    """An index if it is routed, or else a label at its owner. None if none is advertised."""
    links: tuple[Link, ...] = ()
    """Those of an adjacency."""
    wires: int = 0
    binding: Binding | None = None
    popped_early: bool = True
    """Whether its label is gone when the packet gets to `end`."""


def split_segment(text: str) -> tuple[Kind, str]:
    """Checks as much as can be checked without a topology."""
    word, _, rest = (part.strip() for part in text.partition(":"))
    if not rest or word.lower() not in list(Kind):
        raise SegmentError(text, f"not a segment; write {_FORMS}")
    return Kind(word.lower()), rest


def parse_segment(graph: Graph, text: str, *, hint: bool = True) -> Segment:
    """A binding SID to a segment list has yet to learn its `end` and `capable` from that list."""
    kind, rest = split_segment(text)
    try:
        if kind is Kind.NODE:
            return _node(graph, text, rest)
        if kind is Kind.BINDING:
            return _binding(graph, text, rest)
        return _adjacency(graph, text, kind, rest)
    except LookupError as error:
        problem = error.with_hint() if hint and isinstance(error, Unknown) else str(error)
        raise SegmentError(text, problem) from None


def find_router(graph: Graph, word: str) -> str:
    if name := graph.find(word):
        return name
    raise Unknown("node", word, graph.number)


def wires_of(links: Iterable[Link]) -> int:
    return sum(link.width for link in links)


def _link_names(links: list[Link]) -> list[str]:
    """What a segment calls each of these parallel links."""
    return [link.name or str(link.remote_address or number) for number, link in enumerate(links, 1)]


def _node(graph: Graph, text: str, word: str) -> Segment:
    router = graph.topology.routers[find_router(graph, word)]
    sid = router.node_sid
    php = not (sid and sid.no_php)
    name = router.name
    return Segment(text, name, name, router.elc, True, router.node_index, popped_early=php)


def _binding(graph: Graph, text: str, name: str) -> Segment:
    bindings = graph.topology.bindings
    if (binding := bindings.get(name)) is None:
        raise Unknown("binding", name, bindings)
    anchor = find_router(graph, binding.anchor)
    end = find_router(graph, binding.tail or anchor)
    routed = binding.index is not None
    sid = binding.index if routed else binding.sid
    return Segment(text, anchor, end, bool(binding.elc), routed, sid, binding=binding)


def _adjacency(graph: Graph, text: str, kind: Kind, rest: str) -> Segment:
    source, rest = _leading_router(graph, rest)
    target, which = _leading_router(graph, rest)
    if not (links := graph.between(source, target)):
        raise LookupError(f"no link joins {source} and {target}")
    if kind is Kind.ADJSET:
        if which:
            raise LookupError("a set has every link between its ends; write adjset:FROM:TO")
        sid = next((link.set_sid for link in links if link.set_sid is not None), None)
        links = [link for link in links if link.set_sid == sid]
    else:
        link = _member(links, which) if kind is Kind.MEMBER else _link(kind, links, which)
        sid, links = link.sid, [link]
    routers = graph.topology.routers
    capable = routers[source].erld is not None and routers[target].erld is not None
    return Segment(text, source, target, capable, False, sid, tuple(links), wires_of(links))


def _leading_router(graph: Graph, text: str) -> tuple[str, str]:
    """Splits off a router's name, which may have colons of its own."""
    if not text:
        raise LookupError(f"a node is missing; write {_FORMS}")
    parts = text.split(":")
    for count in range(len(parts), 1, -1):
        if name := graph.find(":".join(parts[:count]).strip()):
            return name, ":".join(parts[count:]).strip()
    return find_router(graph, parts[0].strip()), ":".join(parts[1:]).strip()


def _link(kind: Kind, links: list[Link], which: str) -> Link:
    between = f"between {links[0].source} and {links[0].target}"
    names = ", ".join(_link_names(links))
    if which:
        matches = [link for link in links if link.name == which] or [
            link
            for number, link in enumerate(links, 1)
            for alias in (number, link.dev, link.local_address, link.remote_address)
            if alias and str(alias) == which
        ]
        if not matches:
            raise LookupError(f'there is no link "{which}" {between}; use one of {names}')
        links = matches[:1]
    if kind is not Kind.ADJ and not (links := [link for link in links if link.lag]):
        raise LookupError(f"there is no such LAG {between}; write adj in place of {kind}")
    if len(links) > 1:
        raise LookupError(f"there are several links {between}; add one of {names}, or use adjset")
    return links[0]


def _member(links: list[Link], which: str) -> Link:
    """The bundle, narrowed to one wire."""
    name, _, which = which.rpartition(":")
    bundle = _link(Kind.MEMBER, links, name.strip())
    for member in bundle.members:
        if member.name == which.strip():
            return replace(bundle, sid=member.sid, members=(member,), remote_address=None)
    known = ", ".join(member.name for member in bundle.members)
    remedy = f"use one of {known}" if known else "none is advertised"
    raise LookupError(f'the LAG has no member "{which}"; {remedy}')
