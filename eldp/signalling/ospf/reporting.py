"""OSPF's notices in `eldp show status`, and its metrics."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from prometheus_client.metrics_core import Metric

from eldp.model.notice import Level, Notice
from eldp.router.metrics import counter, gauge
from eldp.signalling.ospf.lsas import LsaType, OpaqueLsa, OpaqueType
from eldp.signalling.ospf.mirror import Mirror
from eldp.signalling.ospf.topology import Network
from eldp.signalling.ospf.vty import Vty

_MOST = 10
"""Notices of one kind."""


def of_ospfd(vty: Vty, holding: bool) -> Iterator[Notice]:
    """A failure to read it shows as the job's fault."""
    if vty.is_slow:
        yield _warning("ospfd is slow to answer, so its last routes stay in use")
    elif holding:
        yield Notice(Level.NOTE, "ospf", "earlier routes are held until ospfd has converged")


def of_database(mirror: Mirror, network: Network, *, settled: bool) -> Iterator[Notice]:
    here = network.topology.routers.get(network.topology.local or "")
    if settled and here and not here.srgb:
        remedy = "give FRR `capability opaque`, `router-info area` and `segment-routing on`"
        yield Notice(Level.NOTE, "ospf", "this router has no SRGB, and so no label table", remedy)
    for loser, winner in islice(network.conflicts.items(), _MOST):
        yield _warning(f"{loser} and {winner} have one SID, which the latter keeps")
    flawed = [(router, lsa) for (_, router), found in mirror.flawed.items() for lsa in found]
    for router, lsa in islice((each for each in flawed if each[1].fault), _MOST):
        yield _warning(f"the opaque LSA {lsa.id} of {router} is malformed: {lsa.fault}")
    if any(
        lsa.partial
        and lsa.id.packed[0] == OpaqueType.ROUTER_INFORMATION
        and isinstance(lsa.body, OpaqueLsa)
        and lsa.body.erld is None
        for _, lsa in flawed
    ):
        text = "this FRR does not show all of each Router Information LSA, so ERLDs may be missing"
        yield Notice(Level.NOTE, "ospf", text, "declare them with kernel.elc and frr.erld")


def metrics(answering: bool, mirror: Mirror, network: Network) -> Iterator[Metric]:
    yield gauge("ospf_up", "Whether ospfd answers.", [], {(): answering})
    sizes = Counter(dict.fromkeys(LsaType, 0))
    for (kind, _), found in mirror.lsas.items():
        sizes[kind] += len(found)
    by_name = {(kind.name.lower(),): size for kind, size in sizes.items()}
    yield gauge("ospf_lsas", "LSAs that were read, and are of use.", ["type"], by_name)
    asked = {(what,): mirror.asked[what] for what in ("survey", "listing", "lsas")}
    yield counter("ospf_requests", "What ospfd was asked for.", ["what"], asked)
    lost = {(): len(network.conflicts)}
    yield gauge("ospf_sid_conflicts", "Prefixes that lost their SID to another.", [], lost)


def _warning(text: str) -> Notice:
    return Notice(Level.WARNING, "ospf", text)
