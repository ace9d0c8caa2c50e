"""Networks of eldp routers that have nothing but IS-IS to go by."""

import signal
from ipaddress import IPv6Address

import pytest

from eldp.lab import wait_for
from eldp.lab.traffic import Flows, tcp_transfer
from tests.support.frames import written
from tests.support.isis import (
    kernel_routes,
    loopback,
    net,
    route,
    settings,
    stacks,
    wait_for_stacks,
    wait_until_steered,
    wire_stacks,
)

V6 = {1: IPv6Address("2001:db8:1::1"), 3: IPv6Address("2001:db8:3::3")}


class Ring:
    """Routers 1 to 4; the link from 1 to 2 is tapped."""

    def __init__(self, lab):
        self.r = {n: lab.router(f"r{n}") for n in range(1, 5)}
        self.links = {n: lab.link(self.r[n], self.r[n % 4 + 1], tap=n == 1) for n in self.r}
        self.settings = {
            n: settings(router, n, [self.links[n][0], self.links[(n - 2) % 4 + 1][1]])
            for n, router in self.r.items()
        }
        for n, address in V6.items():
            self.r[n].ip(f"address add {address}/128 dev lo")
            self.settings[n]["isis"]["prefix"] = [{"prefix": address, "sid_index": 100 + n}]
        self.settings[1]["fec"] = [
            {"prefix": "198.19.9.9/32", "segments": ["node:r2", "adj:r2:r3"]},
        ]
        self.r[3].ip("address add 198.19.9.9/32 dev lo")
        lab.start({self.r[n]: each for n, each in self.settings.items()})
        self.wait_for_both_ways()

    def wait_for_both_ways(self):
        for here, there in ((1, 3), (3, 1)):
            wait_for_stacks(self.r[here], loopback(there), *[[16000 + there, "EL"]] * 2)
            for transit in (2, 4):
                wait_for_stacks(self.r[transit], 16000 + there, [])

    def on_the_wire(self, source=None, destination=None):
        ends = self.r[1], source or loopback(1), self.r[3], destination or loopback(3)
        return wire_stacks(self.links[1][0], *ends, flows=60)


@pytest.fixture
def ring(lab):
    return Ring(lab)


def test_a_ring_carries_tcp_with_els_reroutes_and_follows_the_egress_capability(ring):
    r = ring.r
    assert ring.on_the_wire() == {(16003, "EL")}
    wait_for_stacks(r[1], f"{V6[3]}/128", *[[16103, "EL"]] * 2)
    for transit in (2, 4):
        wait_for_stacks(r[transit], 16103, [])
    assert ring.on_the_wire(V6[1], V6[3]) == {(16103, "EL")}
    gateways = sorted(map(str, (ring.links[1][1].address, ring.links[4][0].address)))
    wait_for(lambda: kernel_routes(r[1], "proto", "79").get(str(loopback(3))) == gateways, "ECMP")
    assert {(row["neighbor"], row["state"]) for row in r[1].show("neighbors")} == {
        ("r2", "up"),
        ("r4", "up"),
    }

    (stack,) = wait_for(lambda: stacks(r[1], "198.19.9.9/32", "static"), "the segment list")
    wait_for_stacks(r[2], stack[0], [])
    assert route(r[2], "labels", stack[0])["paths"][0]["via"] == str(ring.links[2][1].address)
    assert ring.on_the_wire(destination=loopback(0x909)) == {tuple(stack)}

    r[4].ip(f"link set {ring.links[3][1].dev} down")
    wait_for_stacks(r[1], loopback(3), [16003, "EL"])
    wait_for_stacks(r[3], loopback(1), [16001, "EL"])
    wait_for_stacks(r[4], loopback(3), [16003, "EL"])
    wait_until_steered(r[3], loopback(3), loopback(1))
    with ring.links[1][0].capture() as capture:
        tcp_transfer(r[1], r[3], loopback(3), 200_000, source=loopback(1))
        segments = [frame for frame in capture.frames() if frame.ip and frame.ip.protocol == 6]
    assert {written(frame.labels) for frame in segments} == {(16003, "EL"), ("EL",)}
    r[4].ip(f"link set {ring.links[3][1].dev} up")
    ring.wait_for_both_ways()

    ring.settings[3]["node"]["elc"] = False
    r[3].reload(ring.settings[3])
    wait_for_stacks(r[1], loopback(3), [16003], [16003])
    assert ring.on_the_wire() == {(16003,)}
    fec = route(r[1], "fecs", f"{loopback(3)}/32")
    assert (fec["origin"], fec["note"]) == (
        "r3",
        "no EL: r3 advertises the prefix without the E flag",
    )
    ring.settings[3]["node"]["elc"] = True
    r[3].reload(ring.settings[3])
    ring.wait_for_both_ways()


def test_a_restart_loses_no_packet_label_or_adjacency(ring):
    r = ring.r
    assert ring.on_the_wire() == {(16003, "EL")}

    def labels(n):
        return {row["label"]: (row["source"], row["paths"]) for row in r[n].show("labels")}

    def settled(n):
        table = labels(n)
        up = [path for _, paths in table.values() for path in paths if path["up"]]
        return len(table) == len(up) == 10 and table

    def routes(n):
        table = kernel_routes(r[n], "proto", "79")
        return sum(map(len, table.values())) == 6 and table

    def restart(n, how):
        before = wait_for(lambda: settled(n), "every label")
        if how is signal.SIGKILL:  # only what was saved can be held
            saved = r[n].state_dir / "routes.state.json"
            wait_for(lambda: all(f'"{label}"' in saved.read_text() for label in before), "a save")
        in_kernel = wait_for(lambda: routes(n), "every route")
        with Flows(r[1], loopback(1), r[3], loopback(3)) as flows:
            with flows.running(64, rate=200, limit=120):
                r[n].stop(how)
                r[n].start()
                wait_for(lambda: labels(n) == before, "the labels to be learnt again")
                wait_for(lambda: "are released" in r[n].log, "the end of the hold")
            wait_for(lambda: flows.received == flows.sent, "every packet", 10)
        assert routes(n) == in_kernel

    restart(2, signal.SIGTERM)
    restart(1, signal.SIGKILL)
    assert {row["flaps"] for n in r for row in r[n].show("neighbors")} == {0}


def test_rfc9088_3_the_e_flag_is_kept_across_levels(lab):
    """Level 1 of area 1, a border router, and level 2 of area 2, over an unnumbered link."""
    inner, border, outer = (lab.router(name) for name in ("inner", "border", "outer"))
    left, right = lab.link(inner, border, tap=True), lab.link(border, outer, addressed=False)
    key = {"authentication": {"key": "k" * 40, "algorithm": "hmac-sha256", "key_id": 7}}
    leak = {"level": "1-2", "leak": f"{loopback(3)}/32"}
    border_settings = settings(border, 2, [left[1], right[0]], **leak, **key)
    outer_settings = settings(outer, 3, right[1:], net=net(3, area=2), **key)
    lab.start(
        {
            inner: settings(inner, 1, left[:1], level=1, **key),
            border: border_settings,
            outer: outer_settings,
        }
    )
    wait_for_stacks(outer, loopback(1), [16001, "EL"])
    wait_for_stacks(inner, loopback(3), [16003, "EL"])
    assert wire_stacks(left[0], inner, loopback(1), outer, loopback(3)) == {(16003, "EL")}
    assert wire_stacks(left[0], outer, loopback(3), inner, loopback(1)) == {("EL",)}
    wait_for(lambda: "default" in kernel_routes(inner, "proto", "79"), "the attached bit's route")

    outer_settings["isis"]["interfaces"] = [{"name": right[1].dev, "elc": False}]
    outer.reload(outer_settings)
    wait_for_stacks(inner, loopback(3), [16003])

    for overload in (True, False):
        border_settings["isis"]["overload"] = overload
        border.reload(border_settings)
        wait_for_stacks(inner, loopback(3), *[[16003]] * (not overload))
        wait_for_stacks(inner, loopback(2), ["EL"])

    del outer_settings["isis"]
    outer.reload(outer_settings)
    assert (outer.show("labels"), kernel_routes(outer, "proto", "79")) == ([], {})
    wait_for(lambda: list(kernel_routes(inner, "proto", "79")) == [str(loopback(2))], "the loss")
