"""One compiled program with its maps: the whole data plane, as the rest of eldp sees it."""

import hashlib
import math
import pathlib
import time
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple, TypeVar

from eldp.datapath import libbpf
from eldp.datapath.adjacencies import Adjacencies
from eldp.datapath.compiler import SOURCES, Compiled, compile_file
from eldp.datapath.counters import Counters
from eldp.datapath.fib import Fib
from eldp.datapath.groups import Groups
from eldp.datapath.growth import Growth
from eldp.datapath.libbpf import Program
from eldp.datapath.linker import link
from eldp.datapath.manifest import PROGRAM_NAME, attach_manifest
from eldp.datapath.maps import Array, Map
from eldp.datapath.pathlists import Pathlists, inner_labels
from eldp.datapath.paths import Load, Paths
from eldp.datapath.policy import Policies
from eldp.datapath.ports import Ports
from eldp.datapath.previous import PreviousDataplane
from eldp.datapath.settings import Settings
from eldp.datapath.slices import Classifier, SliceCounters
from eldp.datapath.spread import open_queues
from eldp.datapath.store import Full, Slots, Store
from eldp.datapath.trie import Nodes
from eldp.errors import EldpError
from eldp.model.forwarding import Fate, L2Rewrite, PathKey, Port
from eldp.model.labels import filled
from eldp.model.policy import Selector
from eldp.model.route import NextHop, Path, with_backups
from eldp.model.slices import Slicing
from eldp.steps import Steps, blocking, finish

T = TypeVar("T")

_MANY = 30_000
"""A table of more is given no headroom, which would cost too much memory."""
_ACTIONS = {2: "kernel", 4: "forward", 6: "replicate"}
"""For XDP_PASS, XDP_REDIRECT and HANDED_OVER."""


def compile_dataplane(settings: Settings, cache: pathlib.Path | None = None) -> Compiled:
    """Twice, side by side; see bpf/packet.h."""
    both = settings.defines(in_line=True), settings.defines()
    with ThreadPoolExecutor() as threads:
        in_line, rest = threads.map(partial(compile_file, SOURCES / "eldp.c", cache=cache), both)
    return replace(rest, functions=rest.functions | in_line.functions)


Programs = dict[str, Program]
"""By what each is for: XDP, TC or PROBE."""
XDP, TC, PROBE = "xdp", "tc", "probe"


class Loads(NamedTuple):
    by_path: dict[PathKey, Load]
    """Of each path in use, with its whole stack."""
    ever: Load
    """The sum over all paths that there ever were."""
    weights: dict[PathKey, int]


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
        self.compiled = compiled
        self.programs: Programs = {}
        """Those that have been loaded with the maps as they are now."""
        self.swap: Callable[[Programs], None] = lambda programs: None
        """Puts these in the place of `programs` on every device, or raises and changes none."""
        self.on_thaw: Callable[[], None] = lambda: None
        """Is called when the maps may be written again, after a growth."""
        self.growth_error: Exception | None = None
        """Until it is cleared, no growth is tried again."""
        self.store = store = Store(compiled)
        if watches:
            store.maps["watches"] = watches
        self.slice_counters = SliceCounters(store, settings)
        self.adjacencies = Adjacencies(store, locate, self.slice_counters)
        self.paths = Paths(store, self.adjacencies, settings.pipe)
        self.groups = Groups(store, self.paths, self.adjacencies)
        self.pathlists = Pathlists(store, self.paths)
        self.fib = Fib(store, self.groups, self.pathlists, Nodes(store), self.with_room)
        self._policies = Policies(store, self.fib.nodes)
        self.ports = Ports(store, self.fib, self.slice_counters, self._policies, settings.spread)
        self.queue_ids: set[int] = set()
        """Of the cpumaps that its programs have had."""
        self.verdict_names = {n: name for name, n in compiled.enums["verdict"].items()}
        self._state_dir, self._locate = state_dir, locate
        self._probe_port = Array(compiled.maps["ports"]._replace(entries=1))
        self._classifier = Classifier(store, self.fib.nodes)

    def twin(self) -> "Dataplane":
        """An empty one, with the same constants."""
        return Dataplane(
            self.compiled,
            self.settings,
            seed=self.seed,
            punt_rate=self.punt_rate,
            state_dir=self._state_dir,
            locate=self._locate,
            watches=self.store.array("watches"),
        )

    def close(self) -> None:
        """Breaks its cycles, so that the maps go with its last reader and wait for no collector."""
        self.store.close()
        self.fib.close()
        del self.paths.on_orphan

    @property
    def program(self) -> Program:
        """The XDP program. Unless `load` has been run, this waits for the verifier."""
        return finish(self.load(XDP))

    def load(self, kind: str) -> Steps[Program]:
        while kind not in self.programs:
            programs, tables = self.programs, self._snapshot()
            program = yield from blocking(partial(self._link, kind, *tables))
            if programs is self.programs and not self.store.frozen:  # or maps have grown meanwhile
                programs[kind] = program
        return self.programs[kind]

    def with_room(self, write: Callable[[], T]) -> Steps[T]:
        while True:
            try:
                return write()
            except Full as full:
                needs = full.needs
            yield from self.grow(needs)

    def grow(self, needs: Mapping[str, int]) -> Steps[None]:
        """Moves to larger maps and to programs that use them, or raises and changes nothing."""
        try:
            if not self.growth_error:
                return (yield from self._grow(needs))
        except (EldpError, OSError) as error:
            self.growth_error = copy(error)  # its traceback would keep the new maps alive
        raise copy(self.growth_error)

    def _grow(self, needs: Mapping[str, int]) -> Steps[None]:
        store, programs = self.store, Programs()
        try:
            growth = yield from blocking(partial(Growth, store, store.sizes_for(needs)))
            while kinds := [kind for kind in self.programs if store.live and kind not in programs]:
                programs |= yield from blocking(partial(self._link_all, kinds, growth))
            store.frozen = True
            yield from growth.copy()
            if store.live:
                yield from blocking(partial(self.swap, programs))
        finally:
            store.frozen = False
            self.on_thaw()
        self.programs = programs
        yield from growth.commit()

    def make_headroom(self) -> Steps[None]:
        """Room for every route to change at once, so that a repair waits for no verifier."""
        owners = self.fib.actions, self.paths, self.groups
        pools = [owner.slots for owner in owners if owner.slots.used < _MANY]
        tables = ((2 * pool.used + 1, pool.maps) for pool in pools)
        needs = dict(ChainMap(*(self.store.lacking(size, *maps) for size, maps in tables)))
        if needs:
            yield from self.grow(needs)

    def set_ports(self, ports: Sequence[Port], selectors: Sequence[Selector] = ()) -> Steps[None]:
        yield from self._policies.build(selectors, self.with_room)
        yield from self.with_room(partial(self.ports.set, ports))
        self._policies.retire_outdated()

    def set_bonds(self, bonds: Mapping[str, tuple[str, ...]]) -> Steps[None]:
        write = partial(self.fib.actions.set_bonds, bonds)
        self.adjacencies.bonds = yield from self.with_room(write)

    def set_slices(self, slicing: Slicing) -> Steps[None]:
        yield from self.with_room(partial(self.slice_counters.configure, slicing))
        yield from self.with_room(partial(self._classifier.configure, slicing.rules))

    def set_relay(self, ifindex: int) -> None:
        """Names the veth whose far end is the host port."""
        self.store.array("relay").set_word(0, ifindex)

    def inherit_counters(self, previous: PreviousDataplane) -> Steps[None]:
        """Adds what the old data plane has counted since the last call."""
        yield from previous.take_loads(self.paths.credit)
        yield from previous.take_route_loads(self.pathlists.carry)
        yield from previous.take_slice_loads(self.slice_counters.credit)
        yield from previous.take_verdicts(self.count)
        if self.pathlists.carried:  # into the maps now, where the next daemon will find them
            yield from self.pathlists.loads(lambda *_: None)

    def loads(self, most: float = math.inf) -> Steps[Loads]:
        """After the `most` whole stacks of routes over LSPs, a path sums up the rest of them."""
        by_path, weights = dict[PathKey, Load](), dict[PathKey, int]()

        def found(key: PathKey, path: Path, load: Load) -> None:
            by_path[key] = Load.sum((by_path[key], load)) if key in by_path else load
            weights.setdefault(key, path.weight)

        self.store.readers += 1
        try:
            counted, ever = yield from self.paths.loads()
            for group in list(self.groups.all):
                for path in () if group.shared else with_backups(group.paths):
                    key = PathKey.of(path, group.use)
                    found(key, path, counted.pop(key, Load()))
                yield None
            yield from self.pathlists.loads(found, most)
        finally:
            self.store.readers -= 1
        return Loads(by_path, ever, weights)

    def count(self, verdict: str, packets: int = 1) -> None:
        """Counts a drop that happened outside the program, by its name in C."""
        if verdict in self.store.enums:  # another release may have had other reasons
            self.store.counters["verdicts"].credit(self.store.enums[verdict], [packets])

    def count_sent(self, outcome: Fate) -> None:
        """Counts a packet that the daemon sent in the program's stead."""
        by = {f"by_{outcome.basis}": 1}
        for key in filter(None, (outcome.path, outcome.member)):
            self.paths.credit(key, Load(**by, bytes=len(outcome.frame)))

    def verdicts(self, kind: str) -> dict[str, int]:
        """The counts of each "DROP" or each "PUNT"."""
        counters = self.store.counters["verdicts"]
        return {
            short_name(name): counters.total(number)[0]
            for number, name in self.verdict_names.items()
            if name.startswith(kind)
        }

    def tables(self) -> list[Slots]:
        owners = (self.fib.actions, self.fib.nodes, self.groups, self.paths, self.adjacencies)
        return [*(owner.slots for owner in owners), self.pathlists.slots, self.pathlists.blocks]

    def probe(self, frame: bytes, port: Port, entropy: int = 0) -> Fate:
        """Runs an untagged frame through the same instructions and maps as if `port` received it.

        Nothing is sent or counted.
        """
        program = self.programs.get(PROBE) or self._link(PROBE, *self._snapshot())
        self.programs[PROBE] = program
        traces = self.store.array("traces")
        self._probe_port.write(0, **self.ports.fields(port))
        traces.write(0, entropy=entropy)
        result, trace = program.run(frame), traces.read(0)
        verdict, dropped = self.verdict_of(trace["verdict"])
        bases = {number: name for name, number in self.compiled.enums["basis"].items()}
        chosen = trace["path"] > 0
        return Fate(
            verdict=verdict,
            frame=result.frame,
            dropped=dropped,
            entropy=trace["entropy"] if chosen else None,
            basis=short_name(bases[trace["basis"]]) if chosen else None,
            el_position=trace["el_position"] or None,
            bucket=trace["bucket"] if chosen else None,
            path=self.path_at(trace["path"] - 1, trace["inner"]),
            member=self.paths.keys.get(trace["member"] - 1),
            ifindex=trace["ifindex"],
            excess=trace["excess"],
            priority=trace["priority"],
            core=trace["core"] - 1 if trace["core"] else None,
        )

    def verdict_of(self, number: int) -> tuple[str, bool]:
        """Its name to users, and whether it is a drop."""
        name = self.verdict_names.get(number, "")
        return _ACTIONS.get(number) or short_name(name), name.startswith("DROP")

    def path_at(self, slot: int, inner: int) -> PathKey | None:
        """With its whole stack. `inner` is where the route's own labels are, or 0."""
        if (key := self.paths.keys.get(slot)) and inner:
            own = inner_labels(self.store.array("inner_labels"), inner, [key.labels])
            return key._replace(labels=filled(key.labels, own))
        return key

    def _snapshot(self) -> tuple[dict[str, Map], dict[str, Counters]]:
        """The tables as they are now, for a thread: a growth changes them in place."""
        maps, counters = self.store.maps, self.store.counters
        return {n: copy(t) for n, t in maps.items()}, {n: copy(t) for n, t in counters.items()}

    def _link_all(self, kinds: list[str], growth: Growth) -> Programs:
        with ThreadPoolExecutor() as threads:
            link_one = partial(self._link, maps=growth.maps, counters=growth.counters)
            return dict(zip(kinds, threads.map(link_one, kinds), strict=True))

    def _link(self, kind: str, maps: dict[str, Map], counters: dict[str, Counters]) -> Program:
        secret = hashlib.sha256(self.seed.to_bytes(8)).digest()  # seeds 1 and 2 must be unrelated
        constants = {
            "FLOW_SEED": int.from_bytes(secret[:8]),
            "PATH_SEED": int.from_bytes(secret[8:16]),
            "EPOCH": time.time_ns() - time.monotonic_ns(),
            "PUNT_INTERVAL": 10**9 // self.punt_rate,
            "TRACING": libbpf.possible_cpus() if kind == PROBE else 0,
            "DISPATCHING": True,
        }
        load = partial(link, self.compiled, counters=counters, constants=constants)
        if kind == TC:
            return load("eldp_queue", maps, kind=libbpf.PROGRAM_TC)
        if kind == PROBE:
            return load("eldp_probe", maps | {"ports": self._probe_port})
        if self.settings.spread:
            alone = constants | {"DISPATCHING": False}
            worker = load(
                "eldp", maps, constants=alone, kind=libbpf.PROGRAM_CPUMAP, name="eldp_spread"
            )
            maps = maps | {"queues": open_queues(self.store, self.settings.spread, worker)}
            self.queue_ids = self.queue_ids | {libbpf.map_info(maps["queues"].descriptor).id}
        program = load("eldp", maps, name=PROGRAM_NAME)
        facts = {
            "state_dir": self._state_dir,
            "seed": self.seed,
            "settings": asdict(self.settings),
            "enums": self.compiled.enums,
        }
        attach_manifest(program, maps | counters, facts)
        return program


def short_name(member: str) -> str:
    """DROP_TOO_BIG is too_big to users."""
    return member.partition("_")[2].lower()
