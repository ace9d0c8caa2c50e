"""Reads the kernel's routing rules."""

import os
import struct
from collections import Counter
from ipaddress import ip_address
from socket import AF_INET

from pyroute2.netlink.rtnl import RTM_GETRULE

from eldp.kernel.messages import ATTRIBUTES_AT, ROUTE, tolerant
from eldp.kernel.netlink import HEADER, attributes, dump_in_steps, number
from eldp.model.policy import (
    ANY_PORT,
    EVERYWHERE,
    Condition,
    Fields,
    Match,
    Rule,
    RuleAction,
    tos_dscps,
)
from eldp.model.prefix import Prefix
from eldp.steps import Steps

_DST, _SRC, _IIF, _GOTO, _PRIORITY, _MARK, _TUNNEL_ID = 1, 2, 3, 4, 6, 10, 12
_SUPPRESS_GROUP, _SUPPRESS_LENGTH, _TABLE, _MARK_MASK, _OIF, _L3MDEV = 13, 14, 15, 16, 17, 19
_UIDS, _PROTOCOL, _IP_PROTOCOL, _SPORTS, _DPORTS, _DSCP = 20, 21, 22, 23, 24, 25
_SPORT_MASK, _DPORT_MASK, _DSCP_MASK = 28, 29, 30
_KNOWN = {*range(_DSCP + 1), _SPORT_MASK, _DPORT_MASK, _DSCP_MASK}
_ACTIONS = {1: RuleAction.LOOKUP, 2: RuleAction.GOTO, 3: RuleAction.NOTHING}
_INVERT, _UNSET = 2, b"\xff" * 4


def read_rules(family: int, skipped: Counter[str] | None = None) -> Steps[list[Rule]]:
    """One that is not understood may concern any packet."""
    rules, decode = [], tolerant(_rule_from, "rule", Counter() if skipped is None else skipped)
    anything = Condition(Match.any(4 if family == AF_INET else 6), exact=False)

    def take(raw: bytes) -> None:
        rules.append(decode(raw) or Rule(0, 0, anything, False, RuleAction.OTHER, 0))

    yield from dump_in_steps(RTM_GETRULE, bytes([family]).ljust(ROUTE.size, b"\0"), take)
    return rules


def _rule_from(raw: bytes) -> Rule:
    family, to_length, from_length, tos, table, _, _, kind, flags = ROUTE.unpack_from(
        raw, HEADER.size
    )
    version, found = 4 if family == AF_INET else 6, attributes(raw, ATTRIBUTES_AT)
    sources, destinations = (
        frozenset({Prefix.of(ip_address(found[end]), length)}) if length else EVERYWHERE[version]
        for end, length in ((_SRC, from_length), (_DST, to_length))
    )
    fields, exact = _fields(found, tos_dscps(version, tos))
    for_vrfs = bool(number(found.get(_L3MDEV)))
    # A forwarded packet has no output interface or tunnel id yet, and counts as root's.
    never = for_vrfs or _OIF in found or _TUNNEL_ID in found or any(found.get(_UIDS, b"")[:4])
    match = None if never else Match(sources, destinations, fields)
    action = _ACTIONS.get(kind, RuleAction.OTHER)
    return Rule(
        priority=number(found.get(_PRIORITY)),
        protocol=number(found.get(_PROTOCOL)),
        condition=Condition(match, exact, number(found.get(_MARK)), number(found.get(_MARK_MASK))),
        inverted=bool(flags & _INVERT),
        action=action,
        target=number(found.get(_GOTO if action is RuleAction.GOTO else _TABLE)) or table,
        suppresses=any(found.get(n, _UNSET) != _UNSET for n in (_SUPPRESS_GROUP, _SUPPRESS_LENGTH)),
        for_vrfs=for_vrfs,
    )


def _fields(found: dict[int, bytes], dscps: int) -> tuple[Fields, bool]:
    """And whether they say all that the rule asks."""
    exact, ports = found.keys() <= _KNOWN, []
    for span, mask in ((_SPORTS, _SPORT_MASK), (_DPORTS, _DPORT_MASK)):
        whole = number(found.get(mask)) in (0, 0xFFFF)
        ports.append(struct.unpack("HH", found[span]) if span in found and whole else ANY_PORT)
        exact &= whole
    if _DSCP in found:
        wanted, compared = number(found[_DSCP]), number(found.get(_DSCP_MASK, b"\x3f"))
        dscps = sum(1 << dscp for dscp in range(64) if not (dscp ^ wanted) & compared)
    dev = os.fsdecode(found[_IIF].rstrip(b"\0")) if _IIF in found else None
    return Fields(dev, number(found.get(_IP_PROTOCOL)), dscps, ports[0], ports[1]), exact
