"""A topology as a running network: a real eldp on each node, and an LSP between each two."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import tomli_w

from eldp.lab.lab import Lab
from eldp.lab.router import plain_values
from eldp.lab.traffic import Flows
from eldp.lab.waiting import wait_for
from eldp.lab.wiring import Progress, Wiring
from eldp.model.labels import MAX_DEPTH
from eldp.model.topology import Link, Topology
from eldp.placement.graph import Graph
from eldp.placement.planner import DEFAULT_MSD, Criteria
from eldp.steps import finish

MAX_FLOWS = 40_000
"""Between one pair of nodes, where a flow is a source port."""


@dataclass(frozen=True)
class Traffic:
    sent: int
    received: int
    packets: dict[Link, list[int]]
    """On each wire of each link, by its source's counters."""


def _quiet(stage: str, done: int, total: int) -> None:
    pass


class Network:
    """Its routers do not look into the payload, so only entropy labels can spread the flows."""

    def __init__(
        self,
        lab: Lab,
        topology: Topology,
        criteria: Criteria | None = None,
        progress: Progress = _quiet,
    ) -> None:
        self.graph = Graph(topology)
        self.wiring = Wiring(lab, topology, progress)
        self.routers, self.loopbacks = self.wiring.routers, self.wiring.loopbacks
        self.file = lab.ledger.folder / "topology.toml"
        self.file.write_text(tomli_w.dumps(plain_values(self.wiring.document())), encoding="utf-8")
        self.settings = {
            name: self._settings(name, criteria or Criteria()) for name in self.routers
        }
        """Each node's configuration, which may be changed before `start` or a reload."""
        self.pairs = [(a, b) for a in self.routers for b in finish(self.graph.first_links(a))]
        """Each node, with each other that it can reach."""
        self._progress = progress
        for source, destination in self.pairs:
            self.steer(source, destination, [f"node:{destination}"])

    def steer(self, head: str, tail: str, segments: Sequence[str], **keys: Any) -> None:
        """Has `head` reach the loopback of `tail` by this list, once it is started or reloaded."""
        settings, prefix = self.settings[head], self.loopbacks[tail]
        others = [fec for fec in settings["fec"] if fec["prefix"] != prefix]
        settings["fec"] = [*others, {"prefix": prefix, "segments": segments, **keys}]

    def start(self) -> None:
        """Starts a few daemons at a time, so that none of them starves."""
        routers, ahead = list(self.routers.values()), 2 * (os.cpu_count() or 1)
        for done, router in enumerate(routers):
            for waiting in routers[done : done + ahead]:
                if waiting.daemon is None:
                    waiting.start(self.settings[waiting.name], wait=False)
            router.wait_until_ready()
            self._progress("daemons", done + 1, len(routers))
        wait_for(self._resolved, "every router to resolve its next hops")

    def send(self, flows: int, pairs: Iterable[tuple[str, str]] | None = None) -> Traffic:
        """One packet for each flow, between the loopbacks of each pair."""
        pairs = self.pairs if pairs is None else list(pairs)
        before, sent, received = self._counters(), 0, 0
        for done, (source, destination) in enumerate(pairs, 1):
            ends = (self.routers[source], self.loopbacks[source])
            with Flows(*ends, self.routers[destination], self.loopbacks[destination]) as traffic:
                traffic.send(range(flows))
                sent, received = sent + traffic.sent, received + traffic.received
            self._progress("traffic", done, len(pairs))
        counted = self._counters() - before
        packets = {
            link: [counted[link.source, near.dev] for near, _ in wires]
            for link, wires in self.wiring.wires.items()
        }
        return Traffic(sent, received, packets)

    def _counters(self) -> Counter[tuple[str, str]]:
        counted: Counter[tuple[str, str]] = Counter()
        for name, router in self.routers.items():
            for path in router.show("paths"):
                counted[name, path["dev"]] += path["packets"]
        return counted

    def _resolved(self) -> bool:
        paths = (path for router in self.routers.values() for path in router.show("paths"))
        return all(path["up"] for path in paths if path["via"])

    def _settings(self, name: str, criteria: Criteria) -> dict[str, Any]:
        router = self.graph.topology.routers[name]
        msds = [link.msd or 0 for link in self.graph.links[name]]
        msd = max(router.msd or DEFAULT_MSD, *msds) + (not router.msd_includes_service)
        return {
            "node": {
                "name": name,
                "router_id": self.loopbacks[name],
                "core": self.wiring.devs(name),
                "elc": router.erld is not None,
                "erld": min(router.erld or 0, MAX_DEPTH),
                "msd": min(msd, MAX_DEPTH),
                "hash_payload": False,
            },
            "sr": {"topology": self.file, **asdict(criteria)},
            "fec": [],
        }
