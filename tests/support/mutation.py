"""Damages valid frames at random, and checks what must hold for any frame at all."""

from eldp.model.labels import StackEntry
from tests.support.datapath import FECS, Box, fec, path, spread
from tests.support.frames import frame, ip, pair
from tests.support.replay import NOTE_REPLICATE

POPPED, SWAPPED, PUSHED, PENULTIMATE = 16, 17, 18, 19
LABELS = {POPPED: None, SWAPPED: spread(27), PUSHED: spread(28, 29), PENULTIMATE: spread()}
LABELLED = ["198.18.5.0/24", "2001:db8:5::/48"]


def ordinary(paths=None, **node):
    """A router with a route for each kind of frame that is made here."""
    return Box([fec(paths or spread(30, "EL", 31), LABELLED)], LABELS, **node).plain_route(*FECS)


def every_section(**slicing):
    return {
        "slicing": {"slid_bits": 4, **slicing},
        "slice": [
            {"id": 1, "match": [{"dscp": list(range(20))}, {"source": "2001:db8::/32"}]},
            {"id": 2, "match": {"interface": "ac1"}},
            {"id": 0, "match": {"dscp": list(range(10, 40))}},
        ],
        "vrf": [{"name": "blue", "interfaces": "ce1", "label": 100}],
        "pseudowire": [
            {"dev": "ac0", "in": 101, "paths": [path(0, 30), path(1, 30, "EL", 31)]},
            {"dev": "ac1", "in": 103, "paths": spread(30, "EL", 31), "control_word": True},
        ],
        "p2mp": [{"name": "tv", "in": 102, "branches": {"paths": [path(0, 30)]}}],
    }


def everything(**slicing):
    """Like `ordinary`, with the largest program that a configuration can ask for."""
    sections = every_section(**slicing)
    rows, labels = [fec(spread(30, "EL"), LABELLED)], LABELS | {PUSHED: spread(28, "EL")}
    node = {"erld": 32, "msd": 32, "adaptive": True, "spread": {"core3": "all"}}
    return Box(rows, labels, sections, **node).plain_route(*FECS)


def _valid(rng):
    version = rng.choice([4, 6])
    destination = rng.choice(
        {4: ["198.18.9.1", "198.18.5.1"], 6: ["2001:db8:9::1", "2001:db8:5::1"]}[version]
    )
    protocol = rng.choice([6, 6, 17, 17, 17, 1, 4, 41, 47, 0, 44, 50])
    packet = ip(
        version,
        protocol,
        ip(rng.choice([4, 6])) if protocol in (4, 41) else None,
        dst=destination,
        sport=rng.getrandbits(16),
        dport=rng.choice([9, 9, 2152, 1701, 4500]),
        size=rng.choice([4, 8, 40, 300, 1440, 1480]),
        ttl=rng.choice([1, 2, 64]),
        dscp=rng.getrandbits(6),
    )
    top = StackEntry(rng.randrange(16, 20), rng.getrandbits(3), ttl=rng.choice([1, 2, 64]))
    el = pair(
        rng.choice([3, rng.getrandbits(20)]), rng.choice([1, 64]), rng.choice([0, 0x80, 0xFF])
    )
    between = range(100, 100 + rng.choice([0, 0, 1, 5, 13, 14]))
    below = range(100, 100 + rng.choice([0, 0, 1, 9]))
    stack = rng.choice([(), (), (top,), el, (top, *between, *el, *below), (top, *el)])
    return frame(*stack, packet).encode()


def mutated_frames(rng, count):
    for _ in range(count):
        data = bytearray(_valid(rng))
        for _ in range(rng.choice([0, 0, 0, 1, 1, 3])):
            data[rng.randrange(6, min(len(data), 90))] ^= 1 << rng.randrange(8)
        if rng.random() < 0.1:
            data = data[: rng.randrange(14, len(data))] if rng.random() < 0.7 else data + bytes(9)
        yield bytes(data)


def check_frame(router, data):
    """It is forwarded, passed or counted; and out of line the very same would happen."""
    packets = router.loads().ever.packets
    fate = router.fate(data)
    assert router.loads().ever.packets - packets == (fate == "forward"), data.hex()
    if data[12:14] != b"\x81\0":
        (port,) = router.dataplane.ports.all.values()
        general = router.dataplane.probe(data, port)
        flooded = fate == "rate_limited" and not general.dropped
        if fate == "kernel" and router.run(data).data[6] == NOTE_REPLICATE:
            fate = "replicate"  # which is passed up too, for the TC program
        assert general.verdict == fate or flooded, data.hex()
        if fate in ("forward", "kernel"):  # the mark may change colour between two runs
            out = router.run(data).data
            assert out in (general.frame, router.dataplane.probe(data, port).frame), data.hex()
    return fate
