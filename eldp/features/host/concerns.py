"""Which packets the host's policy may concern, as selectors and in words."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from eldp.model.forwarding import Role
from eldp.model.host import Host
from eldp.model.interface import find_interface
from eldp.model.notice import Level, Notice
from eldp.model.policy import (
    ANY_FIELDS,
    EVERYWHERE,
    LOCAL,
    MAX_SELECTORS,
    Fields,
    Match,
    Policy,
    Selector,
    tos_dscps,
)
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.rib.selectors import Arrivals, Chain, Test, ipsec_chain, rule_chain, selectors_for
from eldp.steps import Steps

_LISTED = 8
"""Rules of each IP version that get a notice of their own."""


class Concerns(NamedTuple):
    selectors: tuple[Selector, ...] = ()
    notices: Sequence[Notice] = ()


def find_concerns(
    policy: Policy,
    host: Host,
    roles: Mapping[str, Role],
    local: Iterable[Prefix] = (),
    mtus: Iterable[tuple[Prefix, int]] = (),
) -> Steps[Concerns]:
    """`local` has the local table's subnets, and `mtus` the FECs whose host route has one."""
    policy, notices = replace(policy), list[Notice]()
    subnets = [p for p in local if not p.is_host and not any(p in n for n in NEVER_FORWARDED)]
    tables = dict(policy.tables)
    for version in EVERYWHERE:
        tables[version, LOCAL] = frozenset(p for p in subnets if p.version == version)

    def rules_for(version: int, arrivals: Arrivals, end: int | None = None) -> Steps[Chain]:
        rules = policy.rules[version][:end]
        return rule_chain(version, rules, lambda n: tables.get((version, n), frozenset()), arrivals)

    arrivals = _arrivals(policy, host, roles, Role.EDGE, Role.CORE)
    chains, ipsec = list[Chain](), list[Chain]()
    for version in policy.rules:
        chains.append((yield from rules_for(version, arrivals)))
        notices += _of_rules(version, chains[-1])
    for outbound in (False, True):
        policies = (one for one in policy.ipsec if one.outbound == outbound)
        ipsec.append((yield from ipsec_chain(policies, arrivals)))
    notices += _said(any(ipsec), "IPsec", "the packets that a policy may concern")
    confined = [
        Test(Match(frozenset({source}), frozenset({p}), Fields(dscps=tos_dscps(p.version, tos))))
        for p, routes in host.confined.items()
        for tos, source in routes
    ]
    notices += _said(confined, "routes", "the packets that a route for a TOS or a source may take")
    limited = [
        Test(Match(EVERYWHERE[p.version], frozenset({p}), Fields(longer_than=mtu)))
        for p, mtu in mtus
    ]
    notices += _said(limited, "routes", "a FEC's packets that exceed the MTU of the host's route")
    selectors, widened = yield from selectors_for([*chains, *ipsec, confined + limited])
    if widened:
        text = f"it needs over {MAX_SELECTORS} selectors, so more goes to the kernel than it must"
        notices.append(Notice(Level.WARNING, "policy", text, "use fewer kinds of rule"))

    customers = _arrivals(policy, host, roles, Role.VRF)
    unheeded = any(ipsec)
    for version, rules in policy.rules.items() if customers.ports else ():
        end = next((n for n, rule in enumerate(rules) if rule.for_vrfs), None)
        unheeded |= any(
            t.rule and not t.resume for t in (yield from rules_for(version, customers, end))
        )
    if unheeded and customers.ports:
        text = "rules and IPsec policies are not applied to the packets that eldp forwards in a VRF"
        notices.append(Notice(Level.WARNING, "VRFs", text))
    if names := ", ".join(policy.firewall.tables[:_LISTED]):
        text = f"its rules ({names}) see what the kernel forwards, and not what eldp does"
        notices.append(Notice(Level.NOTE, "netfilter", text))
    return Concerns(tuple(selectors), notices)


def _arrivals(policy: Policy, host: Host, roles: Mapping[str, Role], *wanted: Role) -> Arrivals:
    ports: dict[str, str] = {}
    for name in (name for name, role in roles.items() if role in wanted):
        interface = find_interface(host, name)
        others = interface.link.altnames if interface and interface.link.name == name else ()
        ports |= dict.fromkeys((name, *others), name)
    return Arrivals(ports, policy.firewall.marks)


def _said(condition: object, subject: str, packets: str) -> list[Notice]:
    text = f"{packets} go to the kernel, off the fast path"
    return [Notice(Level.NOTE, subject, text)] if condition else []


def _of_rules(version: int, chain: Chain) -> Iterator[Notice]:
    diverting = [test for test in chain if not test.resume]
    for test in diverting[:_LISTED]:
        subject = f"IPv{version} rule" + (f" {test.rule.priority}" if test.rule else "s")
        if not test.rule:
            yield from _said(True, subject, "the packets that none leads to the main table")
        elif test.match == Match.any(version):
            text = "it may concern any packet, so all that no earlier rule takes go to the kernel"
            yield Notice(Level.WARNING, subject, text, "narrow it by from, to or iif")
        else:
            yield from _said(
                True, subject, f"the packets {_describe(test.match)} that it may concern"
            )
    yield from _said(diverting[_LISTED:], f"IPv{version} rules", "the packets of further rules")


def _describe(match: Match) -> str:
    words = []
    for word, prefixes in (("from", match.sources), ("to", match.destinations)):
        if len(prefixes) > 1:
            words.append(f"{word} its table's destinations")
        elif (prefix := next(iter(prefixes))).length:
            words.append(f"{word} {prefix}")
    if match.fields.dev:
        words.append(f"on {match.fields.dev}")
    if match.fields._replace(dev=None) != ANY_FIELDS:
        words.append("of the protocol, ports or DSCP")
    return " ".join(words)
