"""Turns the host's policy into the selectors that pick out the packets which it may concern.

A selector may take more packets than it needs to, since the kernel has the last word. It never
takes fewer.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from eldp.model.policy import (
    ANY_FIELDS,
    EVERYWHERE,
    MAIN,
    MAX_SELECTORS,
    Condition,
    Fields,
    IpsecPolicy,
    Match,
    Rule,
    RuleAction,
    Selector,
)
from eldp.model.prefix import Prefix
from eldp.steps import Steps

Place = tuple[int, int]
"""In a chain: a rule or a policy, and one of the two tests that it can take."""
_END: Place = (1 << 32, 0)


class Test(NamedTuple):
    """A selector, while its chain can still be shortened."""

    match: Match
    at: Place = (0, 0)
    resume: Place | None = None
    """Where its packets go on. None sends them to the kernel."""
    rule: Rule | None = None


Chain = list[Test]


class Arrivals(NamedTuple):
    """What is known of the packets that the program forwards."""

    ports: Mapping[str, str]
    """For each name of an interface that they arrive on, its own."""
    marked: bool
    """Whether they might have had a mark, had the kernel seen them."""

    def meeting(self, condition: Condition) -> tuple[Match | None, bool]:
        """Those that may meet it, and whether just those do."""
        match, exact, mark, mask = condition
        if not match or (mark & mask and not self.marked):
            return None, True
        if (dev := match.fields.dev) is not None:
            if dev not in self.ports:
                return None, True
            match = match._replace(fields=match.fields._replace(dev=self.ports[dev]))
        return match, exact and not (mask and self.marked)


def rule_chain(
    version: int,
    rules: Sequence[Rule],
    destinations: Callable[[int], frozenset[Prefix]],
    arrivals: Arrivals,
) -> Steps[Chain]:
    """The program stands for a lookup in the main table, and is asked only if that succeeds."""
    chain, anything = Chain(), Match.any(version)
    places = {rule.priority: (n, 0) for n, rule in reversed(list(enumerate(rules)))}
    for n, rule in enumerate(rules):
        yield None
        (match, exact), excepted = arrivals.meeting(rule.condition), None
        if rule.inverted:
            match, excepted = anything, match if exact else None
        if not match or rule.action is RuleAction.NOTHING:
            continue
        resume = None
        if rule.action is RuleAction.GOTO:
            if rule.target not in places:
                continue
            resume = places[rule.target] if exact else None
        elif rule.action is RuleAction.LOOKUP and rule.target == MAIN:
            if rule.suppresses or not exact:
                continue
            resume = _END
            if match == anything and not excepted and not _jumps_past(chain, (n, 1)):
                return _trimmed(chain)
        elif rule.action is RuleAction.LOOKUP:
            held = _common(match.destinations, destinations(rule.target))
            if not (match := match._replace(destinations=held)).destinations:
                continue
        chain += [Test(excepted, (n, 0), (n + 1, 0))] if excepted else []
        chain.append(Test(match, (n, 1), resume, rule))
    return [*chain, Test(anything, (len(rules), 0))]  # these packets find no route at all


def ipsec_chain(policies: Iterable[IpsecPolicy], arrivals: Arrivals) -> Steps[Chain]:
    """For the policies of one direction."""
    chain = Chain()
    for n, policy in enumerate(sorted(policies, key=lambda one: (one.priority, one.bypass))):
        match, exact = arrivals.meeting(policy.condition)
        if match and (exact or not policy.bypass):
            chain.append(Test(match, (n, 0), _END if policy.bypass else None))
        yield None
    return _trimmed(chain)


def selectors_for(chains: Sequence[Chain]) -> Steps[tuple[list[Selector], bool]]:
    """And whether they had to be widened to fit. A packet goes through each of the chains."""
    selectors: list[Selector] = []
    for chain in chains:
        merged = yield from _merged(chain)
        for n, test in enumerate(merged[: MAX_SELECTORS + 1]):
            skip = sum(later.at < test.resume for later in merged[n + 1 :]) if test.resume else 0
            if skip or not test.resume:
                selectors.append(Selector(test.match, skip))
            else:  # it skips nothing, but others count it
                selectors.append(Selector(Match(frozenset(), frozenset())))
            yield None
    if len(selectors) <= MAX_SELECTORS:
        return selectors, False
    tests = [Test(test.match) for chain in chains for test in chain if not test.resume]
    matches = [test.match for test in (yield from _merged(tests))]
    folded = (_union(matches[n::MAX_SELECTORS]) for n in range(min(len(matches), MAX_SELECTORS)))
    return list(map(Selector, folded)), True


def _jumps_past(chain: Chain, place: Place) -> bool:
    return any(test.resume and place < test.resume < _END for test in chain)


def _trimmed(chain: Chain) -> Chain:
    """Without the exceptions that nothing follows."""
    while chain and chain[-1].resume:
        chain.pop()
    return chain


def _common(one: frozenset[Prefix], others: frozenset[Prefix]) -> frozenset[Prefix]:
    """The addresses that are in both. The first has a single prefix."""
    (prefix,) = one
    if one == EVERYWHERE[prefix.version]:
        return others
    if not others.isdisjoint(prefix.supernets()):
        return one
    end = prefix + (1 << prefix.bits - prefix.length + 8) - prefix.length
    return frozenset(other for other in others if prefix < other < end)


def _merged(chain: Chain) -> Steps[Chain]:
    """Joins the tests that differ in one address alone, where their order does not matter."""
    merged = Chain()
    for run in _runs(chain):
        matches = [test.match for test in run]
        for shared in map(attrgetter, ("destinations", "sources")):
            groups: dict[tuple[Fields, frozenset[Prefix]], list[Match]] = {}
            for match in matches:
                groups.setdefault((match.fields, shared(match)), []).append(match)
                yield None
            matches = list(map(_union, groups.values()))
        merged += [run[0]._replace(match=match) for match in matches]
    return merged


def _runs(chain: Chain) -> Iterator[Chain]:
    """Of neighbours that have one outcome, and that no packet enters halfway."""
    run, entries = Chain(), set[Place]()
    for test in chain:
        passed = {place for place in entries if place <= test.at}
        if run and (passed or test.resume != run[0].resume):
            yield run
            run = []
        run.append(test)
        entries = entries - passed | ({test.resume} if test.resume else set())
    if run:
        yield run


def _union(matches: Sequence[Match]) -> Match:
    fields = {match.fields for match in matches}
    return Match(
        frozenset().union(*{match.sources for match in matches}),
        frozenset().union(*{match.destinations for match in matches}),
        fields.pop() if len(fields) == 1 else ANY_FIELDS,
    )
