"""`[sr]`: the topology file, and the criteria by which pairs are placed."""

from dataclasses import dataclass, replace

from eldp.config.bgp import BgpConfig
from eldp.config.frr import reads_ospf
from eldp.config.load import Config
from eldp.config.reader import Table, boolean, keyword, suggest
from eldp.config.routes import LabelClaim
from eldp.config.topology import read_topology
from eldp.errors import ConfigError
from eldp.model.topology import Topology
from eldp.placement.head_end import HeadEnd, Placements, Request
from eldp.placement.planner import ERLD_RULES, PREFERENCES, STRATEGIES, Criteria
from eldp.placement.routes import NoAddress
from eldp.placement.segments import SegmentError, split_segment
from eldp.steps import finish


@dataclass(frozen=True)
class SrConfig:
    head_end: HeadEnd
    topology: Topology
    """That of the file; empty without one."""
    placements: Placements | None = None
    """What follows from the file, where no protocol can add to it."""
    protocols: frozenset[str] = frozenset()
    """Those that it learns from, as `Node.topologies` names them."""


def parse(root: Table, config: Config) -> SrConfig:
    table = root.table("sr")
    table.only("topology", "install", "strategy", "prefer", "erld", "every_router")
    default, routes, learning = Criteria(), config.routes, _protocols(config)
    criteria = Criteria(
        strategy=table.get("strategy", keyword(*STRATEGIES), default.strategy),
        prefer=table.get("prefer", keyword(*PREFERENCES), default.prefer),
        erld=table.get("erld", keyword(*ERLD_RULES), default.erld),
        every_router=table.get("every_router", boolean, default.every_router),
    )
    head_end = HeadEnd(
        config.node.name,
        config.node.router_id,
        config.node.msd,
        {
            name: Request(
                policy.segments, policy.service_labels, policy.sliced or routes.all_sliced
            )
            for name, policy in routes.policies.items()
        },
        criteria,
        install=table.get("install", boolean, "topology" in table and not learning),
        sliced=routes.all_sliced,
    )
    sr = SrConfig(head_end, _topology(table, head_end.install), protocols=learning)
    _claim_labels(sr, table, config)
    if not learning:
        return replace(sr, placements=_checked(sr, table, config))
    for policy in routes.policies.values():
        try:
            for segment in policy.segments:
                split_segment(segment)
        except SegmentError as error:
            raise policy.table.error("segments", str(error)) from None
    return sr


def _protocols(config: Config) -> frozenset[str]:
    bgp = config.section(BgpConfig)
    families = (neighbor.families for neighbor in (bgp.neighbors if bgp else ()))
    runs = {
        "isis": "isis" in config.sections,
        "ospf": reads_ospf(config),
        "bgp-ls": any("link-state" in listed for listed in families),
    }
    return frozenset(name for name in runs if runs[name])


def _topology(table: Table, install: bool) -> Topology:
    if "topology" not in table:
        return Topology()
    file = table.path("topology")
    try:
        return read_topology(file, sids=install)
    except ConfigError as error:
        raise table.error("topology", str(error)) from None


def _claim_labels(sr: SrConfig, table: Table, config: Config) -> None:
    """Those that the topology file gives to this router."""
    topology, routes, claim = sr.topology, config.routes, LabelClaim(table, "topology")
    here = sr.head_end.find_in(topology) or config.node.name
    anchored = [binding for binding in topology.bindings.values() if binding.anchor == here]
    labels = {binding.sid for binding in anchored}
    if router := topology.routers.get(here):
        labels |= {router.label(b.index) for b in anchored if b.index is not None}
    if router and sr.head_end.install:
        routes.label_blocks = dict.fromkeys(router.srgb, claim) | routes.label_blocks
        for link in (link for link in topology.links if link.source == here):
            labels |= {link.sid, link.set_sid, *(member.sid for member in link.members)}
    for label in sorted(filter(None, labels)):
        if routes.label_claims.setdefault(label, claim) is not claim:
            config.warnings.append(f"static label {label} overrides a SID of the topology file")


def _checked(sr: SrConfig, table: Table, config: Config) -> Placements:
    policies, routers = config.routes.policies, sr.topology.routers
    if not routers:
        for policy in policies.values():
            remedy = "add sr.topology, [isis], frr.ospf or BGP-LS"
            raise policy.table.error("segments", f"no topology; {remedy}")
        return Placements()
    if (here := sr.head_end.find_in(sr.topology)) is None:
        name = config.node.name
        raise table.error(
            "topology", f'has no node "{name}"; set node.name: {suggest(name, routers)}'
        )
    placements = finish(sr.head_end.work_out(sr.topology, patient=True))
    for key, cause in placements.refused.items():
        if isinstance(key, str):
            error = policies[key].table.error("segments", str(cause))
        else:
            error = table.error("topology", f"the binding SID {key}: {cause}")
        if not isinstance(cause, NoAddress):
            raise error
        config.warnings.append(f"{error}; add addresses to that link")
    listed, node = routers[here].erld, config.node
    if listed is not None and (not node.elc or listed > node.erld):
        own = f"node.erld is {node.erld}" if node.elc else "node.elc is false"
        config.warnings.append(
            str(table.error("topology", f"promises an ERLD of {listed} for {here}, but {own}"))
        )
    return placements
