"""Random destinations in 1M IPv4 and 200k IPv6 prefixes, beside the kernel's LPM trie map."""

import random
from collections.abc import Iterator

from bench.figure import Figure, ratios
from bench.instructions import timed
from bench.internet import ipv4_table, ipv6_table
from bench.tester import compile_beside_eldp
from eldp.datapath.growth import Growth
from eldp.datapath.linker import link
from eldp.datapath.store import Store
from eldp.datapath.trie import Nodes, Trie
from eldp.errors import EldpError
from eldp.steps import finish

ROUNDS = 9


def measure() -> Iterator[Figure]:
    compiled, rng = compile_beside_eldp("lookup.c"), random.Random(1)
    store = Store(compiled)
    finish(Growth(store, {"nodes": 1 << 19, "heads": 1 << 19}).commit())
    nodes = Nodes(store)
    trie = Trie(nodes)
    tables = {4: ipv4_table(1_000_000), 6: ipv6_table(200_000)}
    for version, table in tables.items():
        actions = {prefix: 1 + number % 1000 for number, prefix in enumerate(table)}
        trie.insert(dict(sorted(actions.items())))
        for prefix, action in actions.items():
            key = prefix.length.to_bytes(4, "little") + prefix.packed
            store.maps[f"lpm{version}"].put(key, action.to_bytes(4, "little"))
    yield Figure("trie nodes of 1 kB", nodes.slots.used)
    destinations, progress = store.array("destinations"), store.array("progress")
    for version, table in tables.items():
        for index, prefix in enumerate(rng.choices(table, k=len(destinations))):
            address = int.from_bytes(prefix.packed) | rng.getrandbits(prefix.bits - prefix.length)
            destinations.write(
                index, length=prefix.bits, address=address.to_bytes(prefix.bits // 8)
            )
        names = ("nothing", f"eldp{version}", f"kernel{version}")
        programs = [link(compiled, name, store.maps, store.counters) for name in names]
        ours, theirs = [], []
        for _ in range(ROUNDS):
            times, sums = [], []
            for program in programs:
                progress.write(0, root=trie.root)
                times.append(timed(program, bytes(64), len(destinations))[0])
                sums.append(progress.read(0)["sum"])
            if sums[1] != sums[2]:
                raise EldpError(f"the two IPv{version} tables gave different routes")
            ours.append(times[1] - times[0])
            theirs.append(times[2] - times[0])
        yield Figure.median(f"IPv{version} lookup", ours, "ns")
        yield Figure.median(
            f"IPv{version} LPM trie map / eldp", ratios(theirs, ours), "times", at_least=5
        )
