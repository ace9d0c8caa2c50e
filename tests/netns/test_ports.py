"""What runs on a port, beside other tools and a driver that refuses; and what is lost after it."""

import contextlib
import os
import re
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from eldp.datapath import attach, libbpf
from eldp.datapath.libbpf import Program
from eldp.datapath.losses import CPUMAP_EVENTS, DEVICE_EVENTS, LossTracer
from eldp.kernel.programs import Swap, attached_xdp, swap_xdp
from eldp.lab import Lab, wait_for
from eldp.router import queue_hook
from tests.support.frames import frame, ip
from tests.support.metrics import metric
from tests.support.networks import drops
from tests.support.ports import Star, stranger

HAS_TCX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)


@pytest.fixture(scope="module")
def star():
    with Lab() as lab:
        star = Star(lab)
        for name in ("in", "out", "shaped", "replaced", "fought", "filtered", "tcx", "cleared"):
            star.link(name)
        for name in (
            "queues",
            "peer",
        ):  # veth wants a receive queue for each that its peer sends on
            star.link(name, queues=4)
            star.router.run("ethtool", "-L", name, "rx", 1)
        star.router.ip("link add br0 up type bridge")
        settings = star.settings(shaped=["shaped"])
        settings["node"]["core"].append("br0")
        star.router.start(settings)
        yield star
        print(star.router.log)
        assert "Traceback" not in star.router.log


@contextlib.contextmanager
def device(star, name):
    with star.router.entered():
        yield socket.if_nametoindex(name)


def hooks(star, name):
    """Whether each thing that TC runs there is eldp's."""
    with device(star, name) as ifindex:
        return [hook.own for hook in queue_hook.read(ifindex)]


@contextlib.contextmanager
def unaware(star):
    """What changes meanwhile takes the daemon by surprise."""
    star.router.daemon.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        star.router.daemon.send_signal(signal.SIGCONT)


def test_someone_elses_program_is_reported_and_left_until_it_goes(star):
    theirs = stranger()
    with device(star, "replaced") as ifindex:
        ours = Program.open(attached_xdp(ifindex)[1])
        assert swap_xdp(ifindex, Swap("native", ours.fd, theirs.fd)) == [None]
    wait_for(lambda: '"stranger"' in str(star.router.show("status")["faults"]))
    assert star.shown("replaced") == "none"
    assert hooks(star, "replaced") == []  # alone, the TC program would obey notes from the wire
    with device(star, "replaced") as ifindex:
        assert swap_xdp(ifindex, Swap("native", theirs.fd, None)) == [None]
    wait_for(lambda: not star.router.show("status")["faults"])
    assert star.shown("replaced") == "native" and star.carries("replaced", "shaped")


def test_a_program_is_put_back_three_times_and_then_eldp_gives_way(star):
    for _ in range(4):
        wait_for(lambda: "xdp" in star.router.ip("link show fought"))
        star.router.ip("link set fought xdp off")
    wait_for(lambda: "has given way" in star.notices("fought"))
    star.router.ip("link set fought alias touched")
    assert star.shown("fought") == "none" and "xdp" not in star.router.ip("link show fought")
    star.router.reload()
    assert (star.shown("fought"), star.notices("fought")) == ("native", "")
    assert star.carries("fought", "shaped")


def test_the_tc_program_gets_ahead_of_a_filter_that_would_hide_it(star):
    star.add_filter("filtered", 5)
    wait_for(lambda: hooks(star, "filtered")[:2] == [True, False])
    assert star.carries("filtered", "shaped")
    assert "filters are not applied" in star.notices("filtered")
    star.add_filter("filtered", 1)
    if HAS_TCX:
        star.router.reload()
        assert star.carries("filtered", "shaped") and not star.router.show("status")["faults"]
    else:
        wait_for(lambda: "a tc filter runs before eldp's" in star.notices("filtered"))


def test_the_tc_program_gets_ahead_of_a_tcx_program(star):
    with device(star, "tcx") as ifindex:
        if not HAS_TCX:
            assert attach.tcx_programs(ifindex) == []
            return
        attach.set_tcx(ifindex, stranger(libbpf.PROGRAM_TC), None)
    wait_for(lambda: hooks(star, "tcx") == [True, False])
    assert star.carries("tcx", "shaped")


def test_a_qdisc_that_someone_else_made_is_used(star):
    with unaware(star):
        star.tc("qdisc del dev cleared clsact")
        star.tc("qdisc add dev cleared ingress")
    wait_for(lambda: hooks(star, "cleared") == [True])
    assert star.carries("cleared", "shaped")


def test_a_driver_says_why_it_refuses_and_is_asked_again_after_a_change(star):
    assert star.shown("queues") == "generic" and star.carries("queues", "out")
    assert re.search("queues: no native XDP .*rx queues not less than peer", star.router.log)
    star.router.run("ethtool", "-L", "queues", "rx", 4)
    wait_for(lambda: star.shown("queues") == "native")
    assert star.notices("queues") == "" and star.carries("queues", "shaped")


def test_a_restart_asks_again_unless_the_driver_has_no_xdp_at_all(star):
    assert star.shown("peer") == "generic" and "rx queues" in star.notices("peer")
    star.others.run("ethtool", "-L", "peer", "tx", 1)
    with star.router.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as events:
        star.router.stop()
        events.bind((0, 1))
        star.router.start()
        changes = []
        with contextlib.suppress(BlockingIOError):
            while True:
                changes.append(struct.unpack_from("i", events.recv(1 << 16), 20)[0])
    with device(star, "br0") as bridge:
        assert changes.count(bridge) == 1  # the swap, and no time without a program
    assert (star.shown("peer"), star.shown("br0")) == ("native", "generic")
    assert "does not support XDP in native mode" in star.notices("br0")


def test_what_is_lost_after_the_program_is_counted_by_reason(star):
    before = drops(star.router)
    with unaware(star):
        star.others.ip("link set out mtu 1000")  # its peer's ring takes no such frame
        star.send("in", "out", 3, size=1200)
        star.others.ip("link set out mtu 1500")
        star.router.ip("link set out mtu 1000")
        star.send("in", "out", 5, size=1200)
        star.router.ip("link set out mtu 1500")
        star.others.run("ethtool", "-K", "out", "gro", "off")
        star.send("in", "out", 7)
        star.others.run("ethtool", "-K", "out", "gro", "on")
    lost = {"tx_full": 3, "tx_too_big": 5, "tx_unsupported": 7}
    wait_for(lambda: drops(star.router) == before | lost)
    for reason, count in lost.items():
        assert metric(star.router, "eldp_unsent_packets_total", dev="out", reason=reason) == count
    assert star.carries("in", "out")


def test_detach_leaves_what_is_someone_elses(star):
    theirs = [hooks(star, name).count(False) for name in ("filtered", "tcx")]
    star.router.eldp("detach")
    assert [hooks(star, name) for name in ("filtered", "tcx")] == [[False] * n for n in theirs]
    assert "ingress" in star.tc("qdisc show dev cleared")
    assert "clsact" not in star.tc("qdisc show dev in")


def test_a_full_cpumap_queue_is_counted_once(lab):
    near, far = lab.link(lab.host("near"), lab.host("far"))
    core = min(os.sched_getaffinity(0))
    cpumap = libbpf.create_map(16, "queues", 4, 4, core + 1, 0)
    key, length = struct.pack("I", core), struct.pack("I", 4)
    libbpf.call("bpf_map_update_elem", cpumap.fd, key, length, 0)
    instructions = (  # return bpf_redirect_map(&cpumap, core, 0)
        *((0x18, 0x11, cpumap.fd), (0, 0, 0), (0xB7, 2, core), (0xB7, 3, 0)),
        *((0x85, 0, 51), (0x95, 0, 0)),
    )
    code = b"".join(struct.pack("BB2xi", *one) for one in instructions)
    program = Program.load(libbpf.PROGRAM_XDP, "dispatch", code)
    with near.node.entered():
        assert swap_xdp(socket.if_nametoindex(near.dev), Swap("native", None, program.fd)) == [None]
        tracer = LossTracer()
    tracer.trace(DEVICE_EVENTS + CPUMAP_EVENTS)
    ours, lost = libbpf.map_info(cpumap).id, []

    def flood():
        """The queue's thread gets no turn on this core meanwhile."""
        os.sched_setaffinity(0, {core})
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        far.node.inject(far.dev, *[frame(16, ip()).encode()] * 100)

    def accounted():
        for loss, frames in tracer.take(lambda loss: not loss.in_cpumap or loss.source == ours):
            lost.extend([loss.verdict] * frames)
        return len(lost) + len(capture.labelled()) >= 100

    with near.capture() as capture, ThreadPoolExecutor() as thread:
        thread.submit(flood).result()
        wait_for(accounted)
    assert set(lost) == {"DROP_SPREAD_FULL"} and len(lost) < 100
