"""The liveness process: what it does without the daemon, and how long it lives."""

import os
import shutil
import signal
from contextlib import ExitStack
from ipaddress import ip_address

import pytest

from bench.released import start_released
from eldp.lab import Lab, Router, wait_for
from eldp.lab.stages import silently_dropping
from eldp.lab.traffic import FIRST_PORT, Flows
from tests.support.frr import Frr
from tests.support.liveness import has_ended, stopped
from tests.support.metrics import metric

FLOWS = 120


class Fan:
    """A router with four links to FRR. BFD guards the first two, which can drop silently."""

    def __init__(self, lab, interval_ms, multiplier, start=None):
        self.router, self.sender, self.other = lab.router("eldp"), lab.host("h"), lab.host("frr")
        self.source, entry = lab.link(self.sender, self.router)
        self.sender.ip(f"route add default via {entry.address}")
        links = [lab.link(self.router, self.other, tap=number < 2) for number in range(4)]
        self.near, self.far = zip(*links, strict=True)
        self.other.ip("address add 198.19.0.9 dev lo")
        self.flows = Flows(self.sender, self.source.address, self.other, ip_address("198.19.0.9"))
        timers = f"receive-interval {interval_ms}\ntransmit-interval {interval_ms}\n"
        timers += f"detect-multiplier {multiplier}\nexit\n"
        peers = "".join(f"peer {end.address}\n{timers}" for end in self.near[:2])
        self.frr = Frr(self.other, ["bfdd"], f"bfd\n{peers}")
        os.setpriority(os.PRIO_PROCESS, self.frr.processes["bfdd"].pid, -10)  # as eldp's has
        paths = [{"via": end.address, "labels": [16, "EL"]} for end in self.far]
        self.settings = {
            "node": {"edge": [entry.dev], "core": [end.dev for end in self.near]},
            "fec": [{"prefix": "198.19.0.9", "paths": paths}],
            "bfd": {
                "interval_ms": interval_ms,
                "multiplier": multiplier,
                "neighbor": [{"address": end.address} for end in self.far[:2]],
            },
        }
        (start or lab.start)({self.router: self.settings})
        agreed = [interval_ms * multiplier] * 2
        wait_for(lambda: self.sessions("detect_ms") == agreed, "BFD to come up")

    def sessions(self, field="state"):
        return [row[field] for row in self.router.show("bfd")]

    def usable(self):
        return [path["up"] for path in self.router.show("fecs")[0]["paths"]]

    def theirs(self, field, table="peers counters"):
        """Of FRR's session on the first link."""
        rows = self.frr.json(f"show bfd {table}")
        return next(row[field] for row in rows if row["peer"] == str(self.near[0].address))

    def hears(self, packets):
        start = self.theirs("control-packet-input")
        wait_for(lambda: self.theirs("control-packet-input") > start + packets, "BFD's packets")

    def spread(self):
        """The link by which each flow arrives; None if any is lost."""
        with ExitStack() as stack:
            captures = [stack.enter_context(self.other.capture(end.dev)) for end in self.far]
            for flow in range(FLOWS):
                self.flows.send_one(flow)
            taken = {
                int.from_bytes(frame.ip.payload[:2]) - FIRST_PORT: number
                for number, capture in enumerate(captures)
                for frame in capture.labelled()
            }
        return taken if len(taken) == FLOWS else None


def pid_of(router):
    return wait_for(lambda: router.show("status")["liveness_pid"], "a liveness process")


def lone_router(lab, **node):
    router = lab.router("eldp")
    near, far = lab.link(router, lab.host("other"))
    paths = [{"via": far.address, "labels": [16]}]
    router.start(
        {"node": {"core": [near.dev]} | node, "fec": [{"prefix": "198.19.0.9", "paths": paths}]}
    )
    return router, far


def test_a_stopped_daemon_keeps_bfd_up_and_leaves_dead_next_hops_without_moving_other_flows(lab):
    fan = Fan(lab, 100, 3)
    spread, downs = wait_for(fan.spread), fan.theirs("session-down")
    assert set(spread.values()) == {0, 1, 2, 3}

    def left(number, before):
        after = wait_for(fan.spread, "the flows to leave")
        moved = {flow for flow in before if after[flow] != before[flow]}
        assert moved == {flow for flow in before if before[flow] == number}
        return after

    with stopped(fan.router.daemon.pid):
        fan.hears(20)
        fan.other.ip(f"link set {fan.far[3].dev} down")
        spread = left(3, spread)
    wait_for(lambda: fan.usable() == [True, True, True, False], "the daemon to agree")
    assert fan.spread() == spread

    with ExitStack() as fault:
        with stopped(fan.router.daemon.pid):
            fault.enter_context(silently_dropping(fan.near[1]))
            spread = left(1, spread)
            fan.router.ip(f"link set {fan.near[2].dev} down")
            left(2, spread)
        wait_for(lambda: fan.usable() == [True, False, False, False], "the daemon to agree")
        wait_for(lambda: fan.sessions() == ["up", "down"])
        assert f"{fan.near[1].dev} is down: detection time expired" in fan.router.log
    for end in (fan.near[2], fan.far[3]):
        end.node.ip(f"link set {end.dev} up")
    wait_for(lambda: all(fan.usable()), "the next hops to return")
    assert fan.theirs("session-down") == downs


def test_sessions_and_dead_next_hops_outlast_the_daemon_and_the_process(lab):
    fan = Fan(lab, 200, 20)
    router, first = fan.router, pid_of(fan.router)
    discriminator = fan.theirs("remote-id", "peers")

    def check():
        assert (fan.sessions(), fan.usable()) == (["up", "down"], [True, False, True, True])
        fan.hears(2)
        assert (fan.theirs("session-down"), fan.theirs("remote-id", "peers")) == (0, discriminator)
        assert wait_for(fan.spread) == spread

    with silently_dropping(fan.near[1]):
        wait_for(lambda: not fan.usable()[1], "BFD to fail")
        spread = wait_for(fan.spread)
        for how in (signal.SIGTERM, signal.SIGKILL):
            router.stop(how)
            router.eldp("check", "-c", router.config_file)  # the port is taken, but by eldp
            router.start()
            assert pid_of(router) == first
            check()

        os.kill(first, signal.SIGKILL)
        wait_for(lambda: pid_of(router) != first, "another process")
        wait_for(lambda: fan.sessions("failures") == [0, 0], "its report")
        check()
        assert metric(router, "eldp_liveness_restarts_total") == 1
        assert metric(router, "eldp_bfd_failures_total", role="neighbor") == 1

        del fan.settings["bfd"]["neighbor"][1]
        router.reload(fan.settings)
        assert all(fan.usable())

    last = pid_of(router)
    router.stop()
    router.eldp("detach")
    assert has_ended(last) and not router.state_dir.exists()
    wait_for(lambda: fan.theirs("remote-diagnostic", "peers") == "administratively down")


def test_a_next_hop_that_the_released_daemon_found_dead_stays_out_over_an_upgrade(lab):
    fan = Fan(lab, 200, 10, start_released)
    with silently_dropping(fan.near[1]):
        wait_for(lambda: not fan.usable()[1], "BFD to fail")
        spread = wait_for(fan.spread)
        fan.router.stop()
        fan.router.start()
        wait_for(lambda: fan.sessions() == ["up", "down"])
        assert fan.usable() == [True, False, True, True] and wait_for(fan.spread) == spread
    wait_for(lambda: all(fan.usable()), "the next hop to return")


def test_a_neighbour_that_gave_up_on_a_dead_process_is_not_taken_for_dead(lab):
    fan = Fan(lab, 100, 10)
    pid = pid_of(fan.router)
    with stopped(fan.router.daemon.pid):
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: fan.theirs("status", "peers") == "down", "FRR to give up")
    wait_for(lambda: fan.theirs("status", "peers") == "up" and fan.sessions() == ["up", "up"])
    assert metric(fan.router, "eldp_bfd_failures_total") == 0


def test_a_process_that_hangs_holds_up_no_answer_and_is_replaced(lab):
    router, far = lone_router(lab)
    far.node.ip(f"link set {far.dev} down")
    wait_for(lambda: not router.show("paths")[0]["up"])
    with stopped(first := pid_of(router)):
        far.node.ip(f"link set {far.dev} up")
        assert router.show("bfd") == [] and pid_of(router) == first
        wait_for(lambda: has_ended(first) and router.show("paths")[0]["up"], "its successor")


@pytest.mark.parametrize("ending", ["detach", "hold time", "folder gone", "folder replaced"])
def test_the_process_ends(lab, ending):
    router, _ = lone_router(lab, hold_time=1 if ending == "hold time" else 3600)
    pid = pid_of(router)
    if ending == "detach":
        router.eldp("detach")
        assert has_ended(pid)
        return
    router.stop(signal.SIGKILL)
    if ending == "folder gone":
        shutil.rmtree(router.state_dir)
    elif ending == "folder replaced":
        router.state_dir.rename(router.folder / "aside")
        router.state_dir.mkdir()
    wait_for(lambda: has_ended(pid), "the process to end")


def test_a_lab_leaves_no_process_behind():
    with Lab() as lab:
        pid = pid_of(lone_router(lab)[0])
        os.kill(pid, signal.SIGSTOP)  # so that it cannot end by itself
    assert has_ended(pid)


def test_a_state_folder_may_have_a_path_too_long_for_a_socket(lab, monkeypatch):
    monkeypatch.setattr(Router, "state_dir", property(lambda self: self.folder / ("long" * 30)))
    router, _ = lone_router(lab)
    pid = pid_of(router)
    router.stop()
    router.start()
    assert pid_of(router) == pid
    router.eldp("detach")
    assert has_ended(pid)


def test_a_backup_takes_over_with_the_daemon_stopped_and_outlives_a_restart(lab):
    router, other, sender = lab.router("eldp"), lab.host("other"), lab.host("sender")
    (_, entry), sink = lab.link(sender, router), "198.19.0.9"
    (_, first), (_, second) = (lab.link(router, other) for _ in range(2))
    backup = {"via": second.address, "labels": [90, 16]}
    path = {"via": first.address, "labels": [16], "backup": backup}
    settings = {
        "node": {"edge": entry.dev, "core": ["eth1", "eth2"]},
        "fec": [{"prefix": sink, "paths": [path]}],
    }
    router.start(settings)
    sender.ip(f"route add {sink} via {entry.address}")

    def arrives(end):
        with other.capture(end.dev) as capture, sender.socket() as udp:
            udp.sendto(b"x", (sink, 9))
            return [frame.labels for frame in capture.labelled()]

    assert wait_for(lambda: arrives(first), "the first packet") == [[16]]
    (shown,) = router.show("fecs")[0]["paths"]
    assert shown["backup"] == {
        "via": str(second.address),
        "dev": "eth2",
        "labels": [90, 16],
        "weight": 1,
        "up": True,
    }
    assert " backup " in router.eldp("show", "fecs").stdout
    with stopped(router.daemon.pid):
        other.ip(f"link set {first.dev} down")
        assert wait_for(lambda: arrives(second), "the backup", 15) == [[90, 16]]
    router.stop(signal.SIGKILL)
    router.start(settings)
    assert arrives(second) == [[90, 16]]
    assert {tuple(row["labels"]): row["packets"] for row in router.show("paths")}[90, 16] == 2
