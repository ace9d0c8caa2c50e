"""Where kernels and drivers differ: jumbo frames, redirects, refusals and tc's order."""

import os
from functools import partial

import pytest

from eldp.lab import wait_for
from tests.support.networks import drops, loads
from tests.support.ports import Star
from tests.vm.nics import wait_for_carrier

IS_OLDEST = os.uname().release.startswith("6.1.")


@pytest.fixture(scope="module")
def star(module_lab, nics):
    star = Star(module_lab)
    for name in ("in", "jumbo"):
        star.link(name, mtu=9100)
    for name in ("shaped", "filtered", "no-gro"):
        star.link(name)
    for model in ("big-buffers", "intel"):
        star.link(model, partial(nics.link, module_lab, model=model))
    star.others.run("ethtool", "-K", "no-gro", "gro", "off")
    star.router.start(star.settings(shaped=["shaped"]))
    wait_for_carrier(*star.links["intel"])
    wait_for(lambda: all(path["up"] for path in star.router.show("paths")))
    return star


def test_a_frame_of_several_buffers_is_sent_and_counted_once(star):
    for size in (100, 3000, 4000, 9000):
        assert star.carries("in", "jumbo", size=size)
    assert (loads(star.router)["jumbo"], drops(star.router)) == (40, {})
    assert star.shown("jumbo", "transmit") == "redirect"


def test_virtio_net_that_would_never_run_the_program_gets_generic_mode(star):
    assert star.shown("big-buffers") == "generic" and "mrg_rxbuf" in star.notices("big-buffers")
    assert star.carries("big-buffers", "in") and star.carries("in", "big-buffers")


def test_a_driver_without_xdp_says_so(star):
    assert star.shown("intel") == "generic"
    assert "Underlying driver does not support XDP" in star.notices("intel")


def test_a_device_that_takes_no_redirect_is_found_out_and_what_that_cost_is_counted(star):
    def is_queued():
        star.send("in", "no-gro", 1)
        return star.shown("no-gro", "transmit") == "queued"

    with star.links["no-gro"][1].capture() as capture:
        wait_for(is_queued)
        sent = loads(star.router)["no-gro"]
        wait_for(lambda: len(capture.labelled()) + star.dropped("tx_unsupported") == sent)
    assert bool(star.dropped("tx_unsupported")) == IS_OLDEST  # a newer kernel says it beforehand
    assert star.carries("in", "no-gro")


def test_the_tc_program_goes_first_or_says_that_it_cannot(star):
    star.add_filter("filtered", 3)
    wait_for(lambda: "pref 6790" not in star.tc("filter show dev filtered ingress"))
    assert star.carries("filtered", "shaped")
    star.add_filter("filtered", 1)
    if IS_OLDEST:
        wait_for(lambda: "a tc filter runs before eldp's" in star.notices("filtered"))
        star.tc("filter del dev filtered ingress pref 1")
        wait_for(lambda: "runs before" not in star.notices("filtered"))
    assert star.carries("filtered", "shaped")


def test_a_program_that_is_never_run_is_noticed_without_knowing_the_driver(star):
    hide = "mount", "-t", "tmpfs", "none", "/sys/class/net"  # from the daemon alone
    star.router.run("nsenter", "--mount", "--target", star.router.show("status")["pid"], *hide)
    star.router.reload()
    assert star.shown("big-buffers") == "native"

    def is_noticed():
        for name in ("big-buffers", "jumbo"):
            star.send(name, "in", 1)
        return "gives its frames to the kernel" in star.notices("big-buffers")

    wait_for(is_noticed)
    assert star.notices("jumbo") == ""
