"""What runs on a port, beside other tools and a driver that refuses; and what is lost after it."""

import contextlib
import os
import re
import signal
import socket
import struct

import pytest

from eldp.datapath import attach, libbpf
from eldp.datapath.libbpf import Program
from eldp.kernel.programs import Swap, attached_xdp, swap_xdp
from eldp.lab import Lab, wait_for
from eldp.router import queue_hook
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


def test_detach_leaves_what_is_someone_elses(star):
    theirs = [hooks(star, name).count(False) for name in ("filtered", "tcx")]
    star.router.eldp("detach")
    assert [hooks(star, name) for name in ("filtered", "tcx")] == [[False] * n for n in theirs]
    assert "ingress" in star.tc("qdisc show dev cleared")
    assert "clsact" not in star.tc("qdisc show dev in")
