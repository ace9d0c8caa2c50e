"""Finds out whether netfilter filters or marks what the kernel forwards."""

import os
from pathlib import Path

from eldp.kernel.netlink import HEADER, ask, attributes, each_attribute
from eldp.model.policy import Firewall
from eldp.steps import Steps, pieces

NETLINK_NETFILTER = 12
EVENTS = 1 << 6  # NFNLGRP_NFTABLES

_GET_CHAIN, _GET_RULE = 10 << 8 | 4, 10 << 8 | 7
_TABLE, _RULE_CHAIN, _CHAIN_NAME, _HOOK, _EXPRESSIONS, _CHAIN_POLICY = 1, 2, 3, 4, 4, 5
_NAME, _DATA, _HOOK_NUMBER, _META_KEY, _META_SOURCE = 1, 2, 1, 2, 3
_FAMILIES = {1: "inet", 2: "ip", 5: "netdev", 10: "ip6"}
_BEFORE_ROUTING, _AFTER_ROUTING = (0, 5), (2, 4)
"""Prerouting and ingress; forward and postrouting. A netdev table's ingress hook is 0 too."""
_DROP, _META_MARK = bytes(4), (3).to_bytes(4)
_MARKING_TARGETS = {"MARK", "CONNMARK", "HMARK", "TPROXY"}


def read_firewall() -> Steps[Firewall]:
    hooks: dict[tuple[str, bytes], int] = {}
    tables, marking = set[str](), set[str]()
    for raw in (yield from ask(NETLINK_NETFILTER, _GET_CHAIN, bytes(4), dump=True)):
        table, found = _decode(raw)
        if table and _HOOK in found:
            hook = int.from_bytes(attributes(found[_HOOK]).get(_HOOK_NUMBER, b""))
            hooks[table, found.get(_CHAIN_NAME, b"")] = hook
            if hook in _BEFORE_ROUTING + _AFTER_ROUTING and found.get(_CHAIN_POLICY) == _DROP:
                tables.add(table)
        yield None
    rules = (yield from ask(NETLINK_NETFILTER, _GET_RULE, bytes(4), dump=True)) if hooks else []
    entered = set[str]()
    """The tables that have a rule before routing, from which any chain may be reached."""
    for piece in pieces(rules, 32):
        for table, found in map(_decode, piece):
            at = hooks.get((table, found.get(_RULE_CHAIN, b"")))
            if at in _BEFORE_ROUTING + _AFTER_ROUTING:
                (entered if at in _BEFORE_ROUTING else tables).add(table)
            if at in (None, *_BEFORE_ROUTING) and _sets_mark(found.get(_EXPRESSIONS, b"")):
                marking.add(table)
        yield None
    old = [tool for tool in ("ip", "ip6") if _listed(f"{tool}_tables_names")]
    old_marks = any(
        "mangle" in _listed(f"{tool}_tables_names")
        and _listed(f"{tool}_tables_targets") & _MARKING_TARGETS
        for tool in old
    )
    names = (*sorted(tables | entered), *(f"{tool}tables-legacy" for tool in old))
    return Firewall(names, old_marks or bool(marking & entered))


def _decode(raw: bytes) -> tuple[str, dict[int, bytes]]:
    """The table's name is empty in a family that routed packets never meet."""
    found, family = attributes(raw, HEADER.size + 4), _FAMILIES.get(raw[HEADER.size])
    return f"{family} {_text(found.get(_TABLE))}" if family else "", found


def _sets_mark(expressions: bytes) -> bool:
    for _, raw in each_attribute(expressions):
        expression = attributes(raw)
        kind, data = _text(expression.get(_NAME)), attributes(expression.get(_DATA, b""))
        if kind == "meta" and _META_SOURCE in data and data.get(_META_KEY) == _META_MARK:
            return True
        if kind == "target" and _text(data.get(_NAME)) in _MARKING_TARGETS:
            return True
    return False


def _text(value: bytes | None) -> str:
    return os.fsdecode((value or b"").rstrip(b"\0"))


def _listed(file: str) -> set[str]:
    try:
        return set(Path("/proc/thread-self/net", file).read_text().split())
    except OSError:
        return set()
