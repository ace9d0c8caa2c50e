"""The veth pair, rule and routing table that lead the host's own packets to the XDP program.

The table is eldp's own and leaves the main one alone: it sends FECs into the veth and throws the
rest back.
"""

import contextlib
import errno
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import starmap
from socket import AF_INET, AF_INET6
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, rtnl

from eldp.kernel.lookup import confinement
from eldp.kernel.messages import (
    ATTRIBUTES_AT,
    FAMILIES,
    ROUTE,
    RTA_DST,
    RTA_METRICS,
    RTA_OIF,
    RTA_PREFSRC,
    RTA_SRC,
    RTA_TABLE,
    UNICAST,
    split_route,
)
from eldp.kernel.netlink import (
    HEADER,
    PROTOCOL,
    Netlink,
    attribute,
    attributes,
    dump_in_steps,
    number,
    packed,
    send_all,
    u32,
)
from eldp.kernel.own_rules import OwnRule, OwnRules, add_rules, delete_rules
from eldp.kernel.rules import read_rules
from eldp.kernel.veth import VethPair, tag_of
from eldp.model.host import Confinement, Host
from eldp.model.policy import MAIN, Condition, Match, Rule, RuleAction
from eldp.model.prefix import V6, Prefix
from eldp.steps import Steps, blocking, pieces

RULE_PRIORITY = 32000
"""Unless someone else's rule has to come first."""
UNSTEERED = 1 << 23
"""A bit of SO_MARK that keeps a socket's packets on the main table."""
AT_ONCE = 1024
"""Routes in one write."""

_THROW, _ANY_SCOPE, _METRIC_MTU = 9, 255, 2
_NO_FAULT = errno.ESRCH, errno.EAFNOSUPPORT, errno.EOPNOTSUPP, errno.EACCES
"""Deleted already, or IPv6 is missing or turned off."""
_SET = rtnl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE
_DELETE = rtnl.RTM_DELROUTE, 0


class Steer(NamedTuple):
    """A route into the veth."""

    mtu: int
    source: bytes = b""


THROW = Steer(0)
"""Go on to the main table."""
ASTRAY = Steer(-1)
"""The route leads somewhere else."""


class SteeringTable:
    def __init__(self, owner: str) -> None:
        tag = tag_of(owner)
        self.veth = VethPair(f"eldp{tag:04x}", f"eldp{tag:04x}x")
        self.table = 6790 << 16 | tag
        self._confined: set[tuple[Prefix, Confinement]] = set()
        """The throw routes for a TOS or a source, as last read or written."""

    def is_intact(self, host: Host) -> Steps[bool]:
        """Of the pair and the rules."""
        moves = yield from self._rules_to_move()
        return self.veth.is_intact(host) and not any(moves)

    def create(self, host: Host) -> Steps[None]:
        """Makes whatever is missing of the pair and the rules."""
        if not self.veth.is_intact(host):
            yield from self.veth.create(host)
        missing, misplaced = yield from self._rules_to_move()
        yield from add_rules(missing)
        yield from delete_rules(misplaced)  # of two that are alike, the kernel deletes the first

    def remove(self, netlink: Netlink) -> Steps[None]:
        with contextlib.suppress(OSError):
            yield from delete_rules((yield from OwnRules.read({self.table})).present)
        yield from self.veth.remove()
        left: list[Prefix] = []
        yield from self.read(0, lambda prefix, _: left.append(prefix))
        yield from self.throw_confined({})
        for piece in pieces(left, AT_ONCE):
            yield from self.write(netlink, [(prefix, None) for prefix in piece], 0)

    def read(self, ifindex: int, take: Callable[[Prefix, Steer], object]) -> Steps[None]:
        """Gives `take` each of eldp's routes. `ifindex` is that of the veth."""

        @cache
        def steer_of(raw: bytes) -> Steer:
            found, kind = attributes(raw, ATTRIBUTES_AT), ROUTE.unpack_from(raw, HEADER.size)[7]
            if kind == _THROW:
                return THROW
            mtu = number(attributes(found.get(RTA_METRICS, b"")).get(_METRIC_MTU))
            right = mtu and number(found.get(RTA_OIF)) == ifindex
            return Steer(mtu, found.get(RTA_PREFSRC, b"")) if right else ASTRAY

        def decode(raw: bytes) -> None:
            prefix, rest = split_route(raw)
            length, tos = raw[HEADER.size + 2 : HEADER.size + 4]
            if length or tos:
                source = attributes(raw, ATTRIBUTES_AT).get(RTA_SRC, b"")
                confined.add((prefix, confinement(prefix.version, tos, length, source)))
            else:
                take(prefix, steer_of(rest))

        confined: set[tuple[Prefix, Confinement]] = set()
        for family in FAMILIES.values():
            request = ROUTE.pack(family, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
            request += attribute(RTA_TABLE, u32(self.table))
            yield from dump_in_steps(rtnl.RTM_GETROUTE, request, decode)
        self._confined = confined

    def throw_confined(self, routes: Mapping[Prefix, frozenset[Confinement]]) -> Steps[None]:
        """Keeps a FEC from capturing the packets of these routes of the main table."""

        def encode(prefix: Prefix, confined: Confinement) -> bytes:
            family, (tos, source) = FAMILIES[prefix.version], confined
            body = ROUTE.pack(family, prefix.length, source.length, tos, 0, PROTOCOL, 0, _THROW, 0)
            body += attribute(RTA_DST, prefix.packed) + attribute(RTA_TABLE, u32(self.table))
            return body + (attribute(RTA_SRC, source.packed) if source.length else b"")

        wanted, known = {(p, one) for p, some in routes.items() for one in some}, self._confined
        yield from send_all(*_SET, starmap(encode, wanted - known))
        yield from send_all(*_DELETE, starmap(encode, known - wanted), _NO_FAULT)
        self._confined = wanted

    def write(
        self, netlink: Netlink, routes: Sequence[tuple[Prefix, Steer | None]], ifindex: int
    ) -> Steps[dict[Prefix, int]]:
        """None deletes a route. Returns the failures' errnos."""
        tail_of, requests = cache(partial(self._attributes, ifindex)), []
        for place, (prefix, steer) in enumerate(routes):
            family = AF_INET6 if prefix >= V6 else AF_INET
            scope, kind = (0, UNICAST if steer.mtu else _THROW) if steer else (_ANY_SCOPE, 0)
            body = ROUTE.pack(family, prefix.length, 0, 0, 0, PROTOCOL, scope, kind, 0)
            body += attribute(RTA_DST, prefix.packed) + tail_of(steer)
            operation, flags = _SET if steer else _DELETE
            requests.append(packed(operation, body, flags, place))
            if place % 256 == 255:
                yield None
        # One more route can have the kernel rebuild its trie, for a third of a second.
        refused = yield from blocking(partial(netlink.refusals, requests))
        failed, again = {}, list[tuple[Prefix, Steer | None]]()
        for place, code in refused:
            prefix, steer = routes[place]
            if code == errno.EINVAL and steer and steer.source:
                again.append((prefix, Steer(steer.mtu)))  # the address is tentative, or just gone
            elif code not in _NO_FAULT:
                failed[prefix] = code
        return failed | ((yield from self.write(netlink, again, ifindex)) if again else {})

    def _attributes(self, ifindex: int, steer: Steer | None) -> bytes:
        tail = attribute(RTA_TABLE, u32(self.table))
        if steer and steer.mtu:
            tail += attribute(RTA_OIF, u32(ifindex))
            tail += attribute(RTA_METRICS, attribute(_METRIC_MTU, u32(steer.mtu)))
            if steer.source:
                tail += attribute(RTA_PREFSRC, steer.source)
        return tail

    def _rules_to_move(self) -> Steps[tuple[list[OwnRule], list[OwnRule]]]:
        """Those to add, and those to delete then."""
        missing, misplaced = list[OwnRule](), list[OwnRule]()
        for version, family in FAMILIES.items():
            rules = yield from read_rules(family)
            priority, first = _place_among(rules, version)
            wanted = OwnRule(version, priority, self.table, unmarked=UNSTEERED)
            own = {
                n: wanted._replace(priority=rule.priority)
                for n, rule in enumerate(rules)
                if (rule.protocol, rule.target) == (PROTOCOL, self.table)
            }
            right = [n for n, rule in own.items() if n >= first and rule == wanted][-1:]
            misplaced += [rule for n, rule in own.items() if n not in right]
            if rules and not right:
                # A VRF's fence has to stay behind it, so that is added again too.
                fences = [
                    OwnRule(version, priority, rule.target)
                    for rule in rules
                    if (rule.protocol, rule.priority) == (PROTOCOL, priority)
                    and _is_unconditional(rule, version)
                ]
                missing += [wanted, *fences]
                misplaced += fences
        return missing, misplaced


def _is_unconditional(rule: Rule, version: int) -> bool:
    plain = rule.action is RuleAction.LOOKUP and not (rule.inverted or rule.suppresses)
    return plain and rule.condition == Condition(Match.any(version))


def _place_among(rules: Sequence[Rule], version: int) -> tuple[int, int]:
    """A priority, and the least position: before the main table, but after all that avoids it."""
    ends = (r.priority for r in rules if r.target == MAIN and _is_unconditional(r, version))
    end = next(ends, 1 << 32)
    priority, first = min(RULE_PRIORITY, max(end - 1, 0)), 0
    for n, rule in enumerate(rules):
        harmless = rule.protocol == PROTOCOL or rule.action is RuleAction.NOTHING
        to_main = (rule.action, rule.target) == (RuleAction.LOOKUP, MAIN)
        if rule.priority < end and not (harmless or to_main):
            priority, first = max(priority, rule.priority), n + 1
    return priority, first
