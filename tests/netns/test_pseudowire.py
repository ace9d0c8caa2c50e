"""Two hosts bridged over the core."""

from collections import defaultdict
from ipaddress import ip_address

import pytest

from eldp.kernel.ethtool import set_offload
from eldp.lab import Lab, wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from eldp.model.packet import Frame
from tests.support.networks import BACK, FORWARD, Line, drops, loads

ADDRESSES = [(ip_address(f"198.19.1.{n}"), ip_address(f"2001:db8:1::{n}")) for n in (1, 2)]
MACS = ("46:00:00:00:00:01", "60:00:00:00:00:02")


class Bridged(Line):
    def __init__(self, lab, mtu=1600):
        super().__init__(lab, [1, 3], mtu=mtu)
        self.with_lsps()
        self.links = [
            lab.link(lab.host(f"ce{n}"), router, addressed=False)
            for n, router in enumerate((self.first, self.last))
        ]
        self.near, self.far = (own.node for own, _ in self.links)
        for (own, _), (v4, v6), mac in zip(self.links, ADDRESSES, MACS, strict=True):
            own.node.ip(
                f"link set eth0 address {mac}",
                f"address add {v4}/24 dev eth0",
                f"address add {v6}/64 dev eth0",
            )

    def wired(self, *pair, **options):
        for side, (_, port) in enumerate(self.links):
            paths = self.paths(-side, (FORWARD, BACK)[side], *pair, 30001 - side, back=bool(side))
            self.settings[port.node]["pseudowire"] = {
                "dev": port.dev,
                "in": 30000 + side,
                "paths": paths,
                **options,
            }
        return self


@pytest.fixture(scope="module")
def bridged():
    with Lab() as lab:
        yield Bridged(lab).wired("EL").start()


@pytest.mark.parametrize(
    ("pair", "options"),
    [
        (["EL"], {}),
        (["EL"], {"control_word": True}),
        ([], {"control_word": True, "flow_label": True}),
    ],
    ids=["plain", "control-word", "flow-label"],
)
def test_flows_spread_over_the_core_and_none_is_reordered(bridged, pair, options):
    bridged.wired(*pair, **options).reload()
    for node in (bridged.near, bridged.far):
        node.ip("neighbour flush all")
    for source, destination in zip(*ADDRESSES, strict=True):
        bridged.near.run("ping", "-c", 1, "-W", 30, "-s", 1400, destination)
        before = loads(bridged.routers[1])
        with Flows(bridged.near, source, bridged.far, destination) as flows:
            assert flows.send(list(range(90)) * 4) == 0
        after = loads(bridged.routers[1])
        assert all(after[near.dev] - before[near.dev] > 40 for near, _ in bridged.hops[1])
        by_flow = defaultdict(list)
        for number in flows.arrivals:
            by_flow[number % 90].append(number)
        assert all(numbers == sorted(numbers) for numbers in by_flow.values())
    tcp_transfer(bridged.near, bridged.far, ADDRESSES[1][0], 4 << 20)


def test_without_entropy_macs_that_start_with_4_or_6_keep_to_one_path(bridged):
    bridged.wired().reload()
    links = [near.dev for near, _ in bridged.hops[1]]
    for mac in MACS:
        before = loads(bridged.routers[1])
        frames = [
            Frame(bytes.fromhex(mac.replace(":", "")), bytes(6), (), bytes([n]) * 80, (), 0x88B5)
            for n in range(50)
        ]
        bridged.near.inject("eth0", *map(Frame.encode, frames))
        wanted = sum(before.values()) + 50
        wait_for(lambda: sum(loads(bridged.routers[1]).values()) >= wanted)  # noqa: B023
        moved = [loads(bridged.routers[1])[dev] - before[dev] for dev in links]
        assert sorted(moved)[:2] == [0, 0]


@pytest.mark.parametrize("gro", [True, False], ids=["redirected", "through-the-kernel"])
def test_lacp_stp_tagged_and_labelled_frames_arrive_unchanged(bridged, gro):
    bridged.wired("EL", control_word=True).reload()
    with bridged.far.entered():
        set_offload("eth0", "gro", gro)
    way = "redirect" if gro else "queued"
    wait_for(lambda: bridged.last.show("status")["interfaces"][-1]["transmit"] == way)
    source = bytes.fromhex("02aa00000001")
    frames = [
        Frame(bytes.fromhex("0180c2000002"), source, (), b"\1\1" + bytes(108), (), 0x8809).encode(),
        Frame(bytes.fromhex("0180c2000000"), source, (), b"BB\3" + bytes(43), (), 38).encode(),
        Frame(b"\xff" * 6, source, (), bytes(1500), (7,), 0x88B5).encode(),
        bridged.links[0][1].mac + source + b"\x88\x47" + bytes.fromhex("03e82140") + bytes(50),
    ]
    with bridged.far.capture("eth0") as capture:
        bridged.near.inject("eth0", *frames)
        wait_for(lambda: set(frames) <= set(capture.raw()))
    tcp_transfer(bridged.near, bridged.far, ADDRESSES[1][0], 500_000)


def test_a_circuit_that_cannot_fit_draws_a_warning_and_its_big_frames_are_counted(lab):
    bridged = Bridged(lab, mtu=1500).wired("EL").start()
    assert "has MTU 1500, but only 1470 fits" in bridged.first.log
    assert "PROMISC" in bridged.first.ip(f"link show {bridged.links[0][1].dev}")
    assert [(row["mtu"], row["up"]) for row in bridged.first.show("pseudowires")] == [(1470, True)]
    bridged.near.run("ping", "-c", 1, "-W", 30, "-s", 1470 - 28, ADDRESSES[1][0])
    bridged.near.run("ping", "-c", 1, "-W", 0.1, "-s", 1471 - 28, ADDRESSES[1][0], check=False)
    wait_for(lambda: drops(bridged.first).get("too_big") == 1)
