"""Keeps a `Policy` true to the kernel. Each part is small, and is read whole at any event of it."""

import contextlib
import socket
from collections import Counter
from functools import partial

from pyroute2.netlink import rtnl

from eldp.kernel import firewall, ipsec
from eldp.kernel.messages import (
    FAMILIES,
    PROTOCOL_AT,
    ROUTE,
    RTA_TABLE,
    TABLE_AT,
    candidates_from,
    split_route,
    tolerant,
)
from eldp.kernel.netlink import PROTOCOL, Events, attribute, dump_in_steps, u32
from eldp.kernel.rules import read_rules
from eldp.model.policy import EVERYWHERE, LOCAL, MAIN, Policy, Rule, RuleAction
from eldp.model.prefix import Prefix
from eldp.steps import Steps

MAX_TABLE = 4096
"""A table with more routes than this is taken to have one for every destination."""

_THROW = 9
_IDLE = partial(Rule._replace, action=RuleAction.NOTHING)
"""For eldp's own rules, which matter only as places to go to."""


class _TooLarge(Exception):
    pass


class PolicyWatcher:
    def __init__(self, skipped: Counter[str]) -> None:
        self.policy = Policy()
        self._skipped = skipped

    def read_rules(self) -> Steps[None]:
        """And the tables that they lead to, but for those that the host's mirror has."""
        rules, tables = {}, {}
        for version, family in FAMILIES.items():
            found = yield from read_rules(family, self._skipped)
            if found:
                rules[version] = [_IDLE(r) if r.protocol == PROTOCOL else r for r in found]
            lookups = (rule for rule in rules.get(version, ()) if rule.action is RuleAction.LOOKUP)
            for table in {rule.target for rule in lookups} - {0, MAIN, LOCAL}:
                tables[version, table] = yield from self._destinations(version, table)
        self.policy.rules, self.policy.tables = rules, tables

    def read_ipsec(self) -> Steps[None]:
        self.policy.ipsec = yield from ipsec.read_ipsec(self._skipped)

    def read_firewall(self) -> Steps[None]:
        self.policy.firewall = yield from firewall.read_firewall()

    def _destinations(self, version: int, table: int) -> Steps[frozenset[Prefix]]:
        found, decode = set[Prefix](), tolerant(candidates_from, "route", self._skipped)

        def take(raw: bytes) -> None:
            prefix, rest = split_route(raw)
            routes = decode(rest)
            if routes is None or any(route.kind != _THROW for route in routes):
                found.add(prefix)
            if len(found) > MAX_TABLE:
                raise _TooLarge

        request = ROUTE.pack(FAMILIES[version], *[0] * 8) + attribute(RTA_TABLE, u32(table))
        try:
            yield from dump_in_steps(rtnl.RTM_GETROUTE, request, take)
        except _TooLarge:
            return EVERYWHERE[version]
        return frozenset(found)


def other_tables_events() -> Events:
    """Of others' routes in all tables but the main and the local one."""
    routes = Events(rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE)
    for offset, value in ((TABLE_AT, MAIN), (TABLE_AT, LOCAL), (PROTOCOL_AT, PROTOCOL)):
        routes.leave_out(offset, value)
    return routes


def rule_events() -> list[Events]:
    return [Events(rtnl.RTMGRP_IPV4_RULE | rtnl.RTMGRP_IPV6_RULE), other_tables_events()]


def ipsec_events() -> list[Events]:
    return _if_present(ipsec.EVENTS, socket.NETLINK_XFRM)


def firewall_events() -> list[Events]:
    return _if_present(firewall.EVENTS, firewall.NETLINK_NETFILTER)


def _if_present(groups: int, protocol: int) -> list[Events]:
    with contextlib.suppress(OSError):  # the audit then sees to a module that is loaded later
        return [Events(groups, protocol)]
    return []
