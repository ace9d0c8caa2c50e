"""Prefix, LSP, next hop: a change at one level is one write for all that lies above it."""

import random
from collections import Counter
from ipaddress import ip_address

import pytest

from eldp.model.prefix import Prefix
from eldp.model.route import Over, Path, Route, Source
from eldp.rib.rib import Update
from eldp.steps import finish
from tests.support.datapath import CORES, Box, fec, path, spread
from tests.support.frames import frame, ip, pair, written
from tests.support.mutation import LABELLED, check_frame, mutated_frames

PE, OTHER_PE = ip_address("198.19.0.9"), ip_address("198.19.0.10")


def lsp(box, *labels, to=PE, cores=(0,)):
    paths = (Path(ip_address(f"198.18.{n + 1}.2"), f"core{n}", labels) for n in cores)
    box.announce(Source.LDP, Update({Prefix.of(to): Route(tuple(paths)) if cores else None}))


def host(number):
    return str(ip_address("198.18.32.0") + number)


def over(box, stacks):
    """A route to host(n) over the LSP to PE, for each of `stacks`."""
    routes = {Prefix.parse(host(n)): Route((Over(PE, stack),)) for n, stack in enumerate(stacks)}
    box.announce_all(Source.BGP, Update(routes))


def stack_to(box, number, **fields):
    data = frame(ip(dst=host(number), **fields)).encode()
    assert check_frame(box, data) == "forward"
    return written(box.out(data).labels)


def packets(box):
    return {key.labels: load.packets for key, load in box.loads().by_path.items() if load.packets}


@pytest.mark.parametrize("outer", [(), (16,), (16, "EL"), (16, "EL", 17, 18, 19, 20)])
def test_a_routes_own_labels_go_below_the_lsps(box, outer):
    stacks = [(100,), (101, "EL"), (102, 103, 104), (105, "EL", 106), (0,), (107,)]
    lsp(box, *outer)
    over(box, stacks)
    assert [stack_to(box, n) for n in range(len(stacks))] == [outer + own for own in stacks]


def test_a_switched_label_and_a_pseudowire_follow_their_lsp_in_the_pipe_model():
    wire = {"dev": "ac0", "in": 101, "over": str(PE), "service_label": 300}
    box = Box(sections={"pseudowire": [wire]}, ttl="pipe")
    box.announce(Source.BGP, Update(labels={50: Route((Over(PE, (200,)),))}))
    for label in (16, 17):
        lsp(box, label, "EL")
        box.receive_on("core0")
        assert box.out(frame(50, *pair(99), ip())).labels == [label, 7, 99, 200, 7, 99]
        box.receive_on("ac0")
        assert check_frame(box, frame(ip()).encode()) == "forward"
        assert written(box.out(frame(ip())).labels) == (label, "EL", 300)


def test_in_line_and_out_of_line_agree_over_an_lsp(box):
    rows = [
        fec(spread(30, "EL"), str(PE)),
        {"prefix": LABELLED, "over": str(PE), "service_label": 31},
    ]
    box.routes(rows)
    assert "forward" in {check_frame(box, data) for data in mutated_frames(random.Random(5), 600)}


def test_a_new_label_or_path_for_an_lsp_is_one_write_for_all_its_routes(box):
    lsp(box, 16, "EL")
    over(box, [(1000 + n,) for n in range(300)])
    tables = [box.dataplane.store.array(name) for name in ("actions", "inner_labels")]
    for label, cores in ((17, (0,)), (17, (0, 1))):
        before = [list(table.words) for table in tables]
        lsp(box, label, "EL", cores=cores)
        pairs = (zip(old, t.words, strict=False) for old, t in zip(before, tables, strict=True))
        assert sum(was != now and was > 0 for words in pairs for was, now in words) == 1
        assert {stack_to(box, n) for n in (0, 299)} == {(label, "EL", 1000), (label, "EL", 1299)}
    lsp(box, cores=())
    assert box.fate(frame(ip(dst=host(5)))) == "no_route"


def test_each_whole_stack_is_counted_by_itself_through_every_change(box):
    def send(*numbers):
        for number in numbers:
            box.out(frame(ip(dst=host(number))))

    ever = box.loads().ever.packets
    lsp(box, 16)
    over(box, [(100,), (101,)])
    send(0, 1, 1)
    over(box, [(100 + n,) for n in range(70)])  # its counters move to wider blocks
    send(1, 69)
    assert packets(box) == {(16, 100): 1, (16, 101): 3, (16, 169): 1}
    few = finish(box.dataplane.loads(most=2)).by_path
    assert len(few) < 70 and sum(load.packets for load in few.values()) == 5
    over(box, [(100,), (101,), (500,)])
    box.collect()
    over(box, [(100,), (101,), (500,), (501,), (502,)])  # these take ranks that others had
    assert packets(box) == {(16, 100): 1, (16, 101): 3}
    lsp(box, 17)
    send(0)
    box.collect()
    assert packets(box) == {(17, 100): 1} and box.loads().ever.packets == ever + 6


def test_a_route_over_two_lsps_gives_each_its_own_label(box):
    lsp(box, 16, cores=(0, 1))
    lsp(box, 17, "EL", to=OTHER_PE, cores=(2,))
    both = Route((Over(PE, (100,)), Over(OTHER_PE, (200, 201))))
    box.announce(Source.BGP, Update({Prefix.parse(host(0)): both}))
    frames = [frame(ip(dst=host(0), sport=port)) for port in range(60)]
    assert {(box.way(each), written(box.out(each).labels)) for each in frames} == {
        ("core0", (16, 100)),
        ("core1", (16, 100)),
        ("core2", (17, "EL", 200, 201)),
    }


def ways(box):
    return [box.way(frame(16, *pair(el), ip())) for el in range(16, 1016)]


@pytest.fixture
def watched(box):
    """Each core has a word of its own, which this writes as the liveness process would."""
    box.routes(labels={16: [path(n, 17, weight=n + 1) for n in range(4)]})
    watches = box.dataplane.store.array("watches")
    for number, dev in enumerate(CORES, 1):
        box.set_rewrite(dev, watch=number)

    def mark(dev, down):
        watches.words[(CORES.index(dev) + 1) * watches.stride // 8] = down

    yield mark
    for dev in CORES:
        mark(dev, False)


def test_one_write_takes_a_next_hop_out_and_the_daemon_then_moves_no_flow(box, watched):
    before = ways(box)
    watched("core1", True)
    alone = ways(box)
    assert all(new == old for old, new in zip(before, alone, strict=True) if old != "core1")
    assert Counter(alone).keys() == {"core0", "core2", "core3"}
    box.set_rewrite("core1", carrier=False)
    assert ways(box) == alone
    watched("core1", False)
    box.set_rewrite("core1", carrier=True)
    assert ways(box) == before


def test_with_no_daemon_the_program_uses_whatever_is_left(box, watched):
    first = before = ways(box)
    for count, dev in enumerate(("core3", "core0", "core2"), 1):
        watched(dev, True)
        now = ways(box)
        assert len(set(now)) == 4 - count and dev not in now
        assert all(new == old for old, new in zip(before, now, strict=True) if old != dev)
        before = now
    watched("core1", True)
    assert box.fate(frame(16, *pair(99), ip())) == "path_down"
    for dev in CORES:
        watched(dev, False)
    assert ways(box) == first
