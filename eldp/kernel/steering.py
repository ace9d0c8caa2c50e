"""The veth pair, rule and routing table that lead the host's own packets to the XDP program.

The table is eldp's own and leaves the main one alone: it sends FECs into the veth and throws the
rest back.
"""

import contextlib
import errno
from collections.abc import Callable, Sequence
from functools import cache, partial
from socket import AF_INET, AF_INET6
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, rtnl

from eldp.kernel.messages import (
    ATTRIBUTES_AT,
    FAMILIES,
    ROUTE,
    RTA_DST,
    RTA_METRICS,
    RTA_OIF,
    RTA_PREFSRC,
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
    u32,
)
from eldp.kernel.own_rules import OwnRule, OwnRules, add_rules, delete_rules
from eldp.kernel.veth import VethPair, tag_of
from eldp.model.host import Host
from eldp.model.prefix import V6, Prefix
from eldp.steps import Steps, blocking, pieces

RULE_PRIORITY = 32000
UNSTEERED = 1 << 23
"""A bit of SO_MARK that keeps a socket's packets on the main table."""
AT_ONCE = 1024
"""Routes in one write."""

_THROW, _ANY_SCOPE, _METRIC_MTU = 9, 255, 2
_NO_FAULT = errno.ESRCH, errno.EAFNOSUPPORT, errno.EOPNOTSUPP
"""Deleted already, or a kernel without IPv6."""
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

    def is_intact(self, host: Host) -> Steps[bool]:
        """Of the pair and the rules."""
        rules = yield from OwnRules.read({self.table})
        return self.veth.is_intact(host) and not rules.missing(self._rules())

    def create(self, host: Host) -> Steps[None]:
        """Makes whatever is missing of the pair and the rules."""
        if not self.veth.is_intact(host):
            yield from self.veth.create(host)
        yield from add_rules((yield from OwnRules.read({self.table})).missing(self._rules()))

    def remove(self, netlink: Netlink) -> Steps[None]:
        with contextlib.suppress(OSError):
            yield from delete_rules((yield from OwnRules.read({self.table})).present)
        yield from self.veth.remove()
        left: list[Prefix] = []
        yield from self.read(0, lambda prefix, _: left.append(prefix))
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
            take(prefix, steer_of(rest))

        for family in FAMILIES.values():
            request = ROUTE.pack(family, 0, 0, 0, 0, PROTOCOL, 0, 0, 0)
            request += attribute(RTA_TABLE, u32(self.table))
            yield from dump_in_steps(rtnl.RTM_GETROUTE, request, decode)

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

    def _rules(self) -> list[OwnRule]:
        return [OwnRule(v, RULE_PRIORITY, self.table, unmarked=UNSTEERED) for v in FAMILIES]
