"""Restarts, reloads and detach lose nothing, and leave nothing."""

import copy
import json
import shutil
import signal
import sys
from collections import defaultdict
from pathlib import Path

import eldp
from eldp.datapath.compiler import SOURCES
from eldp.lab import wait_for
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line, drops, loads

FLOWS = 64


class Witness:
    """Records the link and the EL of each flow, on the tapped links of one hop."""

    def __init__(self, hop):
        self._captures = {near.dev: near.capture() for near, _ in hop}

    def ways(self):
        ways = defaultdict(set)
        for dev, capture in self._captures.items():
            for frame in capture.labelled():
                if frame.labels[0] == FORWARD:
                    ways[frame.ip.payload[:2]].add((dev, frame.labels[2]))
        return ways

    def assert_no_flow_moved(self):
        ways = self.ways()
        assert len(ways) == FLOWS and all(len(seen) == 1 for seen in ways.values())


def warmed(lab, widths):
    line = Line(lab, widths, tap=True).with_lsps(both_ways=False).start()
    flows = line.flows()
    assert flows.send(range(FLOWS)) == 0
    return line, flows


def assert_all_arrived(line, flows):
    assert (flows.received, flows.duplicates) == (flows.sent, 0)
    assert not any(map(drops, line.routers))
    assert [sum(loads(router).values()) for router in line.routers[:-1]] == [flows.sent] * len(
        line.hops
    )


def test_20_kills_and_restarts_lose_duplicate_and_move_nothing(lab):
    line, flows = warmed(lab, [3, 3])
    witnesses = list(map(Witness, line.hops))
    with flows.running(FLOWS, rate=200):
        for count in range(20):
            router = line.routers[count % 3]
            status = router.stop(signal.SIGTERM if count % 5 == 0 else signal.SIGKILL)
            assert status == (0 if count % 5 == 0 else -signal.SIGKILL)
            line.settings[router]["node"]["erld"] = 10 if count % 2 else 16
            sent = flows.sent
            wait_for(lambda: flows.sent > sent + 20)  # noqa: B023
            router.start(line.settings[router])
    assert_all_arrived(line, flows)
    for witness in witnesses:
        witness.assert_no_flow_moved()


def test_100_reloads_lose_duplicate_and_move_nothing(lab):
    line, flows = warmed(lab, [3])
    witness, settings = Witness(line.hops[0]), line.settings[line.first]
    idle = line.first.show("tables")
    with flows.running(FLOWS, rate=500):
        for count in range(100):
            extra = range(count * 7 % 90 if count < 99 else 0)
            settings["fec"][1:] = [
                {"prefix": f"198.19.{n}.0/24", "paths": line.paths(0, 100 + n)} for n in extra
            ]
            settings["label"] = [{"in": 1000 * n + 16, "paths": line.paths(0, 17)} for n in extra]
            settings["node"]["erld"] = 10 if count in (40, 41) else 16
            line.reload(line.first)
    assert_all_arrived(line, flows)
    witness.assert_no_flow_moved()
    wait_for(lambda: line.first.show("tables") == idle, "the unused slots to be freed")


def test_a_refused_reload_leaves_the_old_state_and_reaches_caller_log_and_metric(lab):
    line = Line(lab, [2]).with_lsps().start()
    router, good = line.first, line.settings[line.first]
    before = router.show("fecs")
    router.configure(good | {"fec": {"prefix": "198.19.0.0/24", "paths": line.paths(0, 5)}})
    result = router.eldp("reload", check=False)
    assert result.returncode == 2 and "labels 0 to 15 are reserved" in result.stderr
    router.daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: scrape(router)["eldp_reloads_total", "failed"] == 2)
    assert (
        router.log.count("reload refused") == 2
        and not scrape(router)["eldp_last_reload_successful",]
    )

    # This one fails half way: the routes are in, and then a device refuses native mode.
    router.ip("link add br0 up type bridge")
    for erld in (16, 10):
        half = copy.deepcopy(good) | {"fec": []}
        half["node"] |= {"edge": [*good["node"]["edge"], "br0"], "xdp": "native", "erld": erld}
        router.configure(half)
        result = router.eldp("reload", check=False)
        assert result.returncode == 1 and "br0: cannot attach" in result.stderr
        assert router.show("fecs") == before and router.show("status")["erld"] == 16
        assert line.delivers()

    good["fec"].append({"prefix": "198.19.0.0/24", "paths": line.paths(0, 99)})
    router.configure(good)
    router.daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: len(router.show("fecs")) == 3)
    wait_for(lambda: scrape(router)["eldp_last_reload_successful",])


def other_release(folder, layout):
    """A copy of eldp with another layout version, and its structs and reasons in another order."""
    shutil.copytree(
        Path(eldp.__file__).parent, folder / "eldp", ignore=shutil.ignore_patterns("bpf")
    )
    shutil.copytree(SOURCES, folder / "bpf")
    for file, old, new in (
        ("eldp/datapath/manifest.py", "LAYOUT_VERSION = 2", f"LAYOUT_VERSION = {layout}"),
        ("bpf/tables.h", "struct path {", "struct path {\n    u64 retired;"),
        ("bpf/verdict.h", "    DROP_TRUNCATED,", "    DROP_RETIRED,\n    DROP_TRUNCATED,"),
    ):
        text = (folder / file).read_text()
        assert old in text
        (folder / file).write_text(text.replace(old, new))
    return ["env", "-C", folder, sys.executable, "-m", "eldp"]


def test_an_older_layout_is_migrated_without_a_gap_and_a_newer_one_is_left_alone(lab, tmp_path):
    line = Line(lab, [3], tap=True).with_lsps(both_ways=False)
    router, witness = line.first, Witness(line.hops[0])
    line.last.start(line.settings[line.last])
    router.configure(line.settings[router])

    def start_release(layout):
        argv = (*other_release(tmp_path / str(layout), layout), "--state-dir", router.state_dir)
        router.daemon = router.spawn(*argv, "run", "-c", router.config_file)
        router.wait_until_ready()

    start_release(0)
    line.h1.run("ping", "-c", 1, "-t", 1, line.sink.address, check=False)
    with line.flows() as flows:
        flows.send(range(FLOWS))
        with flows.running(FLOWS, rate=200):
            router.stop()
            assert json.loads(router.eldp("show", "maps", "--json").stdout)[0]["layout"] == 0
            router.start()
            assert json.loads(router.eldp("show", "maps", "--json").stdout)[0]["layout"] == 2
            assert drops(router) == {"ttl_expired": 1}
            router.stop()
            start_release(3)
        assert flows.received == flows.sent == sum(loads(router).values())
    witness.assert_no_flow_moved()
    router.stop()
    result = router.eldp("run", "-c", router.config_file, check=False)
    assert result.returncode == 1 and "have layout 3" in result.stderr
    assert line.delivers()


def footprint(router):
    commands = ("ip -d link", "ip rule", "ip -6 rule", "ip route show table all", "tc qdisc")
    return [router.run(*command.split()).stdout for command in commands]


def has_settled(router):
    links = router.ip("link")
    local = router.run("ip", "-6", "route", "show", "table", "local").stdout
    return local.count("local fe80::") == links.count("@if") == links.count("state UP")


def test_detach_leaves_no_trace_with_the_daemon_up_or_down(lab):
    line = Line(lab).with_lsps()
    circuit, _ = lab.link(line.first, lab.host("customer"))
    line.settings[line.first] |= {
        "slicing": {"slid_bits": 4},
        "slice": {"id": 1, "rate": {line.hops[0][0][0].dev: "10mbit"}},
        "pseudowire": {"dev": circuit.dev, "in": 100, "paths": line.paths(0, 101)},
    }
    wait_for(lambda: all(map(has_settled, line.routers)), "the links' own addresses")
    before = list(map(footprint, line.routers))
    line.start()
    assert line.delivers() and list(map(footprint, line.routers)) != before
    line.first.stop(signal.SIGKILL)
    for router in line.routers:
        assert router.eldp("detach").stdout == "detached\n"
        assert not router.state_dir.exists()
    assert line.last.daemon.wait(60) == 0
    assert list(map(footprint, line.routers)) == before
    assert not line.delivers(1, timeout=0.2)
    assert line.first.eldp("detach").stdout == "nothing was attached\n"
