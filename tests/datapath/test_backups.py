"""A path's backup takes its flows, with a stack of its own, while its next hop is unusable."""

from contextlib import contextmanager

import pytest

from eldp.errors import ConfigError
from tests.support.datapath import CORES, Box, fec, path
from tests.support.frames import frame, ip, pair, written
from tests.support.mutation import check_frame

PE = "198.19.0.9"
FLOWS = [frame(ip(sport=port)) for port in range(300)]


def protected(*labels):
    """Over core0, with a longer way round by core2; and over core1, with none."""
    return [path(0, *labels, backup=path(2, 90, *labels)), path(1, *labels)]


def ways(box, frames=FLOWS):
    return [(box.way(one), written(box.out(one).labels)) for one in frames]


@contextmanager
def declared_dead(box, dev):
    """By the one write of the liveness process. The daemon knows nothing of it."""
    number, watches = CORES.index(dev) + 1, box.dataplane.store.array("watches")
    box.set_rewrite(dev, watch=number)
    watches.publish(number, down=1)
    try:
        yield
    finally:
        watches.publish(number)


def test_its_flows_go_there_without_the_daemon_stay_there_with_it_and_come_back(box):
    box.routes([fec(protected(16, "EL"))])
    before = ways(box)
    assert set(before) == {("core0", (16, "EL")), ("core1", (16, "EL"))}
    repaired = [("core2", (90, 16, "EL")) if way[0] == "core0" else way for way in before]
    with declared_dead(box, "core0"):
        assert ways(box) == repaired
        assert {check_frame(box, one.encode()) for one in FLOWS[:20]} == {"forward"}
    box.set_rewrite("core0", carrier=False)
    assert ways(box) == repaired
    box.set_rewrite("core0", carrier=True)
    assert ways(box) == before


def test_with_the_backup_gone_too_the_other_paths_take_over_until_it_is_back(box):
    box.routes([fec(protected(16))])
    before = ways(box)
    with declared_dead(box, "core0"), declared_dead(box, "core2"):
        assert set(ways(box)) == {("core1", (16,))}
    box.set_rewrite("core0", carrier=False)
    box.set_rewrite("core2", carrier=False)
    assert set(ways(box)) == {("core1", (16,))}
    box.set_rewrite("core2", carrier=True)
    assert [dev for dev, _ in ways(box)] == [dev.replace("0", "2") for dev, _ in before]


def test_a_failed_path_without_one_may_fall_on_the_backup_of_another(box):
    box.routes([fec(protected(16))])
    with declared_dead(box, "core0"), declared_dead(box, "core1"):
        assert set(ways(box)) == {("core2", (90, 16))}
        with declared_dead(box, "core2"):
            assert box.fate(FLOWS[0]) == "path_down"


def test_a_label_keeps_its_pair_and_the_backups_own_mtu_and_counter_hold(box):
    box.routes(labels={50: [path(0, backup=path(1, 90, 60))]})
    small, full = frame(50, *pair(99), ip()), frame(50, *pair(99), ip(size=1470, fragment=0x4000))
    assert box.out(small).labels == [7, 99] and box.fate(full) == "forward"
    box.set_rewrite("core0", carrier=False)
    assert box.out(small).labels == [90, 60, 7, 99]
    assert box.fate(full) == "too_big"
    counted = {key.labels: load.packets for key, load in box.loads().by_path.items()}
    assert counted == {(): 2, (90, 60): 1}


def test_routes_over_the_lsp_are_protected_with_it(box):
    paths = [path(0, 16, "EL", backup=path(1, 90, 17, "EL")), path(1, 90, 17, "EL")]
    rows = [{"prefix": f"198.18.32.{n}", "over": PE, "service_label": 100 + n} for n in range(5)]
    box.routes([fec(paths, PE), *rows])
    with declared_dead(box, "core0"):
        for n in range(5):
            frames = [frame(ip(dst=f"198.18.32.{n}", sport=port)) for port in range(20)]
            assert {written(box.out(one).labels) for one in frames} == {(90, 17, "EL", 100 + n)}
    counted = {key.labels: load.packets for key, load in box.loads().by_path.items()}
    assert {labels: n for labels, n in counted.items() if n} == {
        (90, 17, "EL", 100 + n): 20 for n in range(5)
    }


def test_no_flow_moves_and_no_slot_is_lost_as_backups_come_and_go(box):
    box.collect()
    slots = box.dataplane.paths.slots
    used, bare = slots.used, [path(0, 16), path(1, 16)]
    before = ways(box.routes([fec(bare)]))
    for paths in (protected(16), [path(n, 16, backup=path(3, 91)) for n in (0, 1)], bare):
        assert ways(box.routes([fec(paths)])) == before
    box.routes().collect()
    assert slots.used == used


@pytest.mark.parametrize(
    ("backup", "complaint"),
    [
        (path(0, 17), r"paths\[1\].backup.via.*the path's own next hop"),
        (path(1, 17, weight=2), r"backup.weight"),
        (path(1, 17, backup=path(2)), r"backup.backup"),
        (path(1, *range(16, 33)), r"backup.labels.*deeper than the MSD"),
    ],
)
def test_one_that_cannot_serve_is_refused(backup, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Box([fec([path(0, 16, backup=backup)])])


def test_the_pairs_of_a_transit_backup_repeat_the_packets_el_or_get_one_for_its_flow(box):
    box.routes(labels={50: [path(0, 60, backup=path(1, 90, "EL", 60))]})
    with declared_dead(box, "core0"):
        assert box.out(frame(50, *pair(99), ip())).labels == [90, 7, 99, 60, 7, 99]
        deep = range(100, 120)
        assert box.out(frame(50, *deep, *pair(99), ip())).labels == [90, 7, 99, 60, *deep, 7, 99]
        bare = [box.out(frame(50, ip(sport=port))).labels for port in (1, 2, 1)]
        assert {written(labels) for labels in bare} == {(90, "EL", 60)}
        assert bare[0] == bare[2] != bare[1]
