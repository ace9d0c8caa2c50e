"""One compiled program with its maps: the whole data plane, as the rest of eldp sees it."""

import hashlib
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eldp.datapath import libbpf
from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.compiler import SOURCES, Compiled, compile_file
from eldp.datapath.fib import Fib
from eldp.datapath.groups import Groups
from eldp.datapath.libbpf import Program
from eldp.datapath.linker import link
from eldp.datapath.manifest import PROGRAM_NAME, attach_manifest
from eldp.datapath.maps import Array
from eldp.datapath.paths import Load, Paths
from eldp.datapath.ports import Ports
from eldp.datapath.previous import PreviousDataplane
from eldp.datapath.settings import Settings
from eldp.datapath.slices import Classifier, Lanes
from eldp.datapath.store import Slots, Store
from eldp.datapath.trie import Nodes
from eldp.model.forwarding import Fate, L2Rewrite, Port
from eldp.model.route import NextHop
from eldp.model.slices import Slicing

_XDP_PASS, _XDP_REDIRECT, _HANDED_OVER = 2, 4, 6


def compile_dataplane(settings: Settings, cache: Path | None = None) -> Compiled:
    return compile_file(SOURCES / "eldp.c", settings.defines(), cache)


class Dataplane:
    def __init__(
        self,
        compiled: Compiled,
        settings: Settings,
        *,
        seed: int,
        punt_rate: int,
        state_dir: str,
        locate: Callable[[NextHop], L2Rewrite],
        watches: Array | None = None,
    ) -> None:
        self.settings, self.seed, self.punt_rate = settings, seed, punt_rate
        self._install: Callable[[], None] | None = None
        self._programs: dict[str, Program] = {}
        self.store = Store(compiled, self._relink)
        if watches:
            self.store.maps["watches"] = watches
        self.lanes = Lanes(self.store, settings)
        self.adjacencies = Adjacencies(self.store, locate, self.lanes)
        self.paths = Paths(self.store, self.adjacencies, settings.pipe)
        self.groups = Groups(self.store, self.paths, self.adjacencies)
        self._compiled = compiled
        self._state_dir = state_dir
        self._probe_port = Array(compiled.maps["ports"]._replace(entries=1))
        self.fib = Fib(self.store, self.groups, Nodes(self.store))
        self._classifier = Classifier(self.store, self.fib.nodes)
        self.ports = Ports(self.store, self.fib, self.lanes)
        self.verdict_names = {n: name for name, n in compiled.enums["verdict"].items()}

    @property
    def program(self) -> Program:
        """The XDP program, loaded with the maps as they are now."""
        if "xdp" not in self._programs:
            program = self._link("eldp", name=PROGRAM_NAME)
            facts = {
                "state_dir": self._state_dir,
                "seed": self.seed,
                "settings": asdict(self.settings),
                "enums": self._compiled.enums,
            }
            attach_manifest(program, self.store, facts)
            self._programs["xdp"] = program
        return self._programs["xdp"]

    @property
    def queue_program(self) -> Program:
        """The TC program, for packets that leave through the kernel."""
        if "tc" not in self._programs:
            self._programs["tc"] = self._link("eldp_queue", kind=libbpf.PROGRAM_TC)
        return self._programs["tc"]

    def go_live(self, install: Callable[[], None]) -> None:
        """From now on packets use the maps. `install` attaches the programs when they change."""
        self.store.live = True
        self._install = install

    def set_ports(self, ports: Iterable[Port]) -> None:
        self.ports.set(ports, self._relink)

    def set_bonds(self, bonds: Mapping[str, tuple[str, ...]]) -> None:
        self.adjacencies.bonds = self.fib.set_bonds(bonds)

    def set_slices(self, slicing: Slicing) -> None:
        self.lanes.configure(slicing)
        self._classifier.configure(slicing.rules)

    def set_relay(self, ifindex: int) -> None:
        """Names the veth whose far end is the host port."""
        self.store.array("relay").publish(0, value=ifindex)

    def inherit_counters(self, previous: PreviousDataplane) -> None:
        """Adds what the old data plane has counted since the last call."""
        for key, load in previous.take_loads():
            self.paths.credit(key, load)
        for lane, lane_load in previous.take_lanes():
            self.lanes.credit(lane, lane_load)
        for name, count in previous.take_verdicts():
            if name in self.store.enums:
                self.count(name, count)

    def count(self, verdict: str, packets: int = 1) -> None:
        """Counts a drop that happened outside the program, by its name in C."""
        self.store.counters["verdicts"].credit(self.store.enums[verdict], [packets])

    def count_sent(self, outcome: Fate) -> None:
        """Counts a packet that the daemon sent in the program's stead."""
        by = {f"by_{outcome.basis}": 1}
        for key in filter(None, (outcome.path, outcome.member)):
            self.paths.credit(key, Load(**by, bytes=len(outcome.frame)))

    def verdicts(self, kind: str) -> dict[str, int]:
        """The counts of each "DROP" or each "PUNT"."""
        totals = self.store.counters["verdicts"].totals()
        return {
            short_name(name): totals[number]
            for number, name in self.verdict_names.items()
            if name.startswith(kind)
        }

    def tables(self) -> list[Slots]:
        owners = (self.fib, self.fib.nodes, self.groups, self.paths, self.adjacencies)
        return [owner.slots for owner in owners]

    def probe(self, frame: bytes, port: Port, entropy: int = 0) -> Fate:
        """Runs an untagged frame through the same instructions and maps as if `port` received it.

        Nothing is sent or counted.
        """
        if "probe" not in self._programs:
            self._programs["probe"] = self._link("eldp", name="eldp_probe", tracing=True)
        traces = self.store.array("traces")
        self._probe_port.write(0, **self.ports.fields(port))
        traces.write(0, entropy=entropy)
        result, trace = self._programs["probe"].run(frame), traces.read(0)
        actions = {_XDP_PASS: "kernel", _XDP_REDIRECT: "forward", _HANDED_OVER: "replicate"}
        name = self.verdict_names.get(trace["verdict"], "")
        bases = {number: name for name, number in self._compiled.enums["basis"].items()}
        chosen = trace["path"] > 0
        return Fate(
            verdict=actions.get(trace["verdict"]) or short_name(name),
            frame=result.frame,
            dropped=name.startswith("DROP"),
            entropy=trace["entropy"] if chosen else None,
            basis=short_name(bases[trace["basis"]]) if chosen else None,
            el_position=trace["el_position"] or None,
            bucket=trace["bucket"] if chosen else None,
            path=self.paths.keys.get(trace["path"] - 1),
            member=self.paths.keys.get(trace["member"] - 1),
            ifindex=trace["ifindex"],
            excess=trace["excess"],
            priority=trace["priority"],
        )

    def _link(self, function: str, *, tracing: bool = False, **options: Any) -> Program:
        secret = hashlib.sha256(self.seed.to_bytes(8)).digest()  # seeds 1 and 2 must be unrelated
        constants = {
            "FLOW_SEED": int.from_bytes(secret[:8]),
            "PATH_SEED": int.from_bytes(secret[8:16]),
            "EPOCH": time.time_ns() - time.monotonic_ns(),
            "PUNT_INTERVAL": 10**9 // self.punt_rate,
            "TRACING": tracing,
        }
        maps = self.store.maps | ({"ports": self._probe_port} if tracing else {})
        return link(self._compiled, function, maps, self.store.counters, constants, **options)

    def _relink(self) -> None:
        self._programs.clear()
        if self._install:
            self._install()


def short_name(member: str) -> str:
    """DROP_TOO_BIG is too_big to users."""
    return member.partition("_")[2].lower()
