"""Reads the kernel's routing rules."""

from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_GETRULE

from eldp.kernel.messages import ATTRIBUTES_AT, FAMILIES, ROUTE, TABLE_AT
from eldp.kernel.netlink import PROTOCOL, attributes, dump_in_steps, number
from eldp.kernel.routes import LOCAL, MAIN
from eldp.steps import Steps

_FRA_PRIORITY, _FRA_TABLE, _FRA_L3MDEV, _FRA_PROTOCOL = 6, 15, 19, 21
_MAIN_RULE_PRIORITY = 32766


class Rule(NamedTuple):
    priority: int
    table: int
    protocol: int
    for_vrfs: bool


def read_rules(family: int) -> Steps[list[Rule]]:
    rules = []

    def take(raw: bytes) -> None:
        found = attributes(raw, ATTRIBUTES_AT)
        priority, protocol = number(found.get(_FRA_PRIORITY)), number(found.get(_FRA_PROTOCOL))
        table = number(found.get(_FRA_TABLE)) or raw[TABLE_AT]
        rules.append(Rule(priority, table, protocol, bool(number(found.get(_FRA_L3MDEV)))))

    yield from dump_in_steps(RTM_GETRULE, bytes([family]).ljust(ROUTE.size, b"\0"), take)
    return rules


def diverted_versions() -> Steps[frozenset[int]]:
    """The IP versions in which someone else's rule may bypass the main table."""
    diverted = set()
    for version, family in FAMILIES.items():
        for rule in (yield from read_rules(family)):
            early = rule.priority < _MAIN_RULE_PRIORITY and rule.table not in (LOCAL, MAIN)
            if early and rule.protocol != PROTOCOL and not rule.for_vrfs:
                diverted.add(version)
    return frozenset(diverted)
