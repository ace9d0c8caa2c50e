"""`[sr]`: the topology file, and the criteria by which pairs are placed."""

from dataclasses import dataclass

from eldp.config.load import Config
from eldp.config.reader import Table, boolean, keyword, suggest
from eldp.config.topology import read_topology
from eldp.errors import ConfigError
from eldp.model.topology import Topology
from eldp.placement.head_end import HeadEnd, Request
from eldp.placement.planner import ERLD_RULES, PREFERENCES, STRATEGIES, Criteria
from eldp.placement.routes import NoAddress


@dataclass(frozen=True)
class SrConfig:
    head_end: HeadEnd
    topology: Topology
    """That of the file; empty without one."""


def parse(root: Table, config: Config) -> SrConfig:
    table = root.table("sr")
    table.only("topology", "install", "strategy", "prefer", "erld", "every_router")
    default, routes = Criteria(), config.routes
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
        install=table.get("install", boolean, "topology" in table and "isis" not in root),
        sliced=routes.all_sliced,
    )
    sr = SrConfig(head_end, _topology(table, head_end.install))
    if "isis" not in root and "bgp" not in root:  # otherwise there is more to be learnt
        _check(sr, table, config)
    return sr


def _topology(table: Table, install: bool) -> Topology:
    if "topology" not in table:
        return Topology()
    file = table.path("topology")
    try:
        return read_topology(file, sids=install)
    except ConfigError as error:
        raise table.error("topology", str(error)) from None


def _check(sr: SrConfig, table: Table, config: Config) -> None:
    policies, routers = config.routes.policies, sr.topology.routers
    if not routers:
        for policy in policies.values():
            raise policy.table.error("segments", "no topology; add sr.topology, [isis] or [bgp]")
        return
    if (here := sr.head_end.find_in(sr.topology)) is None:
        name = config.node.name
        raise table.error(
            "topology", f'has no node "{name}"; set node.name: {suggest(name, routers)}'
        )
    for key, cause in sr.head_end.work_out(sr.topology).refused.items():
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
