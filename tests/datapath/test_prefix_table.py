"""The trie against a plain longest match, through inserts, deletes and growth."""

import random
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eldp.datapath import trie
from eldp.errors import CapacityError
from eldp.model.prefix import NEVER_FORWARDED, Prefix
from eldp.model.route import Path, Route, Source
from eldp.rib.rib import Update
from eldp.steps import finish
from tests.support.datapath import Box
from tests.support.frames import frame, ip


def route(label):
    return Route((Path(ip_address("198.18.1.2"), "core0", (label,)),))


def lookup(box, address):
    result = box.run(frame(ip(address.version, dst=str(address))))
    return result.frame.labels[0] if result.verdict == "forward" else None


def oracle(table, address):
    return next((table[p] for p in Prefix.of(address).supernets() if p in table), None)


def random_address(rng, version):
    """From a small alphabet, so that prefixes nest, share bytes and branch at every depth."""
    tail = [rng.choice([0, 0, 0, 1, 128, 255]) for _ in range(3 if version == 4 else 15)]
    return ip_address(bytes([rng.choice([32, 33]), *tail]))


def edges(prefix):
    last = int(prefix.address) | (1 << prefix.bits - prefix.length) - 1
    kind = type(prefix.address)
    values = (int(prefix.address) - 1, int(prefix.address), last, last + 1)
    addresses = [kind(value) for value in values if 0 <= value < 1 << prefix.bits]
    return [a for a in addresses if not any(a in special for special in NEVER_FORWARDED)]


@pytest.fixture(scope="module")
def router():
    return Box()


@settings(max_examples=min(30, settings.default.max_examples))
@given(st.integers(0, 2**32), st.sampled_from([4, 6]))
def test_agrees_with_a_plain_longest_match_after_every_change(router, seed, version):
    rng, table = random.Random(seed), {}
    idle = [slots.used for slots in router.dataplane.tables()]
    for _ in range(60):
        address = random_address(rng, version)
        prefix = Prefix.of(address, rng.randint(0, address.max_prefixlen))
        if table and rng.random() < 0.35:
            del table[prefix := rng.choice(list(table))]
        else:
            table[prefix] = rng.randrange(16, 24)
        router.announce(
            Source.LDP, Update({prefix: route(table[prefix]) if prefix in table else None})
        )
        if rng.random() < 0.3:
            router.collect()
        for probe in (*edges(prefix), *(random_address(rng, version) for _ in range(4))):
            assert lookup(router, probe) == oracle(table, probe), (probe, table)
    for probe in [address for prefix in table for address in edges(prefix)]:
        assert lookup(router, probe) == oracle(table, probe), (probe, table)
    router.reset()
    assert [slots.used for slots in router.dataplane.tables()] == idle


class Watched:
    """Stands in for a map's memory, and looks at the table after every write to it."""

    def __init__(self, view, look):
        self._view, self._look = view, look

    def __getitem__(self, index):
        return self._view[index]

    def __setitem__(self, index, value):
        self._view[index] = value
        self._look()


@pytest.mark.parametrize("version", [4, 6])
def test_no_write_of_an_update_exposes_a_wrong_route(version):
    box, rng, table = Box(), random.Random(version), {}
    finish(box.dataplane.grow({"nodes": 1024, "heads": 1024}))
    allowed, looks = {}, []

    def look():
        looks.append(all(lookup(box, address) in routes for address, routes in allowed.items()))

    for array in (box.dataplane.fib.nodes.nodes, box.dataplane.fib.nodes.heads):
        array.halves, array.words = Watched(array.halves, look), Watched(array.words, look)
    for step in range(60):
        address, before = random_address(rng, version), dict(table)
        prefix = Prefix.of(
            address, rng.choice(range(7, address.max_prefixlen, 8)) + rng.randint(0, 1)
        )
        if step % 3 == 2:
            del table[prefix := rng.choice(list(table))]
        else:
            table[prefix] = 16 + step
        probes = [*edges(prefix), *(other.address for other in rng.choices(list(table), k=3))]
        allowed = {probe: (oracle(before, probe), oracle(table, probe)) for probe in probes}
        box.announce(
            Source.LDP, Update({prefix: route(table[prefix]) if prefix in table else None})
        )
    assert len(looks) > 100 and all(looks)


def test_maps_grow_with_the_table_and_keep_routes_and_counts():
    box, rng = Box(), random.Random(1)
    first = Prefix.parse("198.18.9.0/24")
    box.announce(Source.LDP, Update({first: route(16)}))
    assert lookup(box, first.address) == 16
    table = {
        Prefix.of(ip_address(rng.randrange(1 << 24, 100 << 24)), 24): 17 + n % 200
        for n in range(3000)
    }
    box.announce(Source.LDP, Update({prefix: route(label) for prefix, label in table.items()}))
    assert box.loads().ever.packets == 1
    assert all(lookup(box, prefix.address) == table[prefix] for prefix in list(table)[::10])


@pytest.mark.parametrize("limit", ["prefixes", "nodes", "paths"])
def test_past_a_capacity_what_fits_is_loaded_and_the_rest_once_there_is_room(box, limit):
    kept, changed = Prefix.parse("198.18.9.0/24"), Prefix.parse("198.18.10.0/24")
    box.announce(Source.LDP, Update({kept: route(16), changed: route(17)}))
    box.collect()
    fib, used = box.dataplane.fib, [slots.used for slots in box.dataplane.tables()]
    many = {Prefix.parse(f"32.{n}.1.0/24"): 100 + n for n in range(250)}
    with pytest.MonkeyPatch.context() as patch:
        if limit == "prefixes":
            patch.setattr(trie, "MAX_PREFIXES", 30)
        else:
            slots = fib.nodes.slots if limit == "nodes" else box.dataplane.paths.slots
            patch.setattr(slots, "capacity", slots.used + 5)
        box.announce(Source.LDP, Update({changed: route(18), **{p: route(many[p]) for p in many}}))
        found = {prefix: lookup(box, prefix.address) for prefix in many}
        assert isinstance(fib.error, CapacityError) and "its limit is" in str(fib.error)
        assert {*found.values()} > {None} and all(found[p] in (None, many[p]) for p in many)
        assert lookup(box, kept.address) == 16 and lookup(box, changed.address) in (None, 18)
        missing = [*found.values(), lookup(box, changed.address)].count(None)
        assert fib.waiting[Source.LDP] == missing
    box.reconcile()
    assert [lookup(box, p.address) for p in (kept, changed, *many)] == [16, 18, *many.values()]
    assert fib.error is None and not fib.waiting.total()
    box.announce(Source.LDP, Update(dict.fromkeys(many)))
    box.collect()
    assert [slots.used for slots in box.dataplane.tables()] == used


@pytest.mark.parametrize("version", [4, 6])
def test_a_tries_size_is_known_beforehand_and_its_routes_can_be_read_back(box, version):
    rng, nodes = random.Random(version), box.dataplane.fib.nodes
    addresses = [random_address(rng, version) for _ in range(300)]
    table = {
        Prefix.of(a, rng.randint(0, a.max_prefixlen)): rng.randrange(16, 24) for a in addresses
    }
    box.announce(Source.LDP, Update(vrfs={"blue": {p: route(n) for p, n in table.items()}}))
    blue = box.dataplane.fib.trie("blue")
    leaves = list(trie.read_leaves(nodes.nodes, nodes.heads, blue.root))
    assert len(leaves) == finish(trie.count_nodes(table))
    read = {prefix: slot for node in leaves for prefix, slot in node.items()}
    assert read.items() <= blue.actions.items()
    for address in (address for prefix in table for address in edges(prefix)):
        assert oracle(read, address) == oracle(blue.actions, address)
