"""BGP between eldp routers, and with a scripted neighbour."""

import signal
from functools import partial
from ipaddress import ip_interface

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from eldp.model.labels import ELI
from eldp.model.packet import UDP
from eldp.signalling.bgp.messages import Fault
from eldp.state import State
from tests.support import isis, tshark
from tests.support.bgp import (
    ScriptedNeighbor,
    attribute,
    elc_v3,
    labelled_update,
    plain_update,
    sessions,
    speaker,
    stacks,
    wait_for_stacks,
)
from tests.support.metrics import metric

BOTH = ["ipv4-labeled", "ipv6-labeled"]


def saved_labels(router):
    return set(map(int, State(router.state_dir).load("routes", {}).get("labels", ())))


def test_an_lsp_over_three_ases_has_a_pair_exactly_when_its_egress_is_capable(lab, tmp_path):
    h1, h2 = lab.host("h1"), lab.host("h2")
    pe1, asbr, pe2 = (lab.router(name) for name in ("pe1", "asbr", "pe2"))
    (source, entry), (sink, exit_) = lab.link(h1, pe1), lab.link(h2, pe2)
    left = [lab.link(pe1, asbr, tap=True) for _ in range(2)]
    near, far = lab.link(asbr, pe2)
    h1.ip(f"route add default via {entry.address}", f"route add default via {entry.address6}")
    v4 = str(ip_interface(f"{sink.address}/30").network)
    v6 = str(ip_interface(f"{sink.address6}/64").network)

    def peer(address, asn, **more):
        return {"address": address, "asn": asn, "families": BOTH, **more}

    signed = {"password": "correct horse"}
    upstream = [peer(a.address, 65001) for a, _ in left]
    settings = {
        pe1: speaker(
            pe1,
            1,
            [a for a, _ in left],
            65001,
            [peer(b.address, 4_200_000_002) for _, b in left],
            node={"edge": entry.dev},
        ),
        asbr: speaker(
            asbr,
            2,
            [near, *(b for _, b in left)],
            4_200_000_002,
            [*upstream, peer(far.address6, 65003, **signed)],
        ),
        pe2: speaker(
            pe2,
            3,
            [far],
            65003,
            [peer(near.address6, 4_200_000_002, **signed)],
            node={"edge": exit_.dev},
            networks=[v4, v6],
        ),
    }

    def on_the_wire(source, destination):
        """The stacks of 64 flows on each of the parallel links, less their ELs."""
        with Flows(h1, source, h2, destination) as probe:
            wait_for(lambda: probe.send(range(16), timeout=1) <= 0, "the neighbours to resolve")
        with (
            left[0][0].capture() as one,
            left[1][0].capture() as two,
            Flows(h1, source, h2, destination) as flows,
        ):
            assert flows.send(range(64)) == 0
        return [
            {tuple(f.labels[:2]) for f in capture.labelled() if f.ip and f.ip.protocol == UDP}
            for capture in (one, two)
        ]

    with left[0][0].capture() as signalling:
        lab.start(settings)
        wait_for(lambda: len(stacks(pe1, v4)) == len(stacks(pe1, v6)) == 2, "both paths")
    label, label6 = stacks(pe1, v4)[0][0], stacks(pe1, v6)[0][0]
    assert stacks(pe1, v4) == [[label, "EL"]] * 2
    assert stacks(asbr, v4) == [["EL"]]
    assert metric(pe1, "eldp_bgp_session_up") == 2
    assert on_the_wire(source.address, sink.address) == [{(label, ELI)}] * 2
    assert on_the_wire(source.address6, sink.address6) == [{(label6, ELI)}] * 2
    file = signalling.save(tmp_path / "bgp.pcap")
    assert tshark.fields(file, "bgp.update.path_attribute.type_code == 39", "frame.number")
    assert not tshark.malformed(file, "bgp")

    # Neither a clean restart nor a crash costs a packet or a label (RFC 4724).
    for how in (signal.SIGTERM, signal.SIGKILL):
        wait_for(lambda: {label, label6} <= saved_labels(asbr), "the routes to be saved")
        with Flows(h1, source.address, h2, sink.address) as flows:
            with flows.running(64, rate=100):
                asbr.stop(how)
                wait_for(lambda: all(row["stale"] for row in pe1.show("bgp")), "stale routes")
                asbr.start()
                wait_for(lambda: not any(row["stale"] for row in pe1.show("bgp")), "fresh routes")
            assert flows.received == flows.sent
        assert stacks(pe1, v4) == [[label, "EL"]] * 2

    before = {address: row["sessions"] for address, row in sessions(asbr).items()}
    settings[pe2]["node"]["elc"] = False
    pe2.reload(settings[pe2])
    wait_for_stacks(pe1, v4, [[label]] * 2)
    assert on_the_wire(source.address, sink.address) == [{(label,)}] * 2

    # Where the LSP ends at the border router, its own capability counts (C1, C2).
    for neighbor in upstream:
        neighbor["terminate"] = True
    asbr.reload(settings[asbr])
    wait_for_stacks(pe1, v4, [["EL"]] * 2)
    seen = set.union(*on_the_wire(source.address, sink.address))
    assert {stack[0] for stack in seen} == {ELI}
    wait_for(lambda: not {label, label6} & {row["label"] for row in asbr.show("labels")})
    assert {address: row["sessions"] for address, row in sessions(asbr).items()} == before

    # With another key there is no session, and the routes go.
    settings[pe2]["bgp"]["neighbors"][0]["password"] = "wrong"
    pe2.reload(settings[pe2])
    wait_for_stacks(pe1, v4, [])
    wait_for(
        lambda: sessions(pe2)[str(near.address6)]["last_error"] == "cannot connect: no answer",
        "an attempt to go unanswered",
    )


def test_internal_next_hops_resolve_over_the_igps_lsp_for_ipv4_and_6pe(lab):
    outer, pe1, p, pe2 = (lab.router(name) for name in ("outer", "pe1", "p", "pe2"))
    (start, border), west, east = lab.link(outer, pe1), lab.link(pe1, p, tap=True), lab.link(p, pe2)
    v4, v6 = ip_interface("198.18.9.1"), ip_interface("2001:db8:9::1")
    pe2.ip(*(f"address add {address} dev lo" for address in (v4, v6)))

    def peer(address, asn):
        return {"address": address, "asn": asn, "families": BOTH}

    settings = {
        outer: speaker(outer, 9, [start], 65009, [peer(border.address, 65001)]),
        pe1: isis.settings(pe1, 1, west[:1], node={"core": [border.dev, west[0].dev]}),
        p: isis.settings(p, 2, [west[1], east[0]]),
        pe2: isis.settings(pe2, 3, east[1:]),
    }
    neighbors = [peer(start.address, 65009), peer(isis.loopback(3), 65001)]
    settings[pe1]["bgp"] = {"asn": 65001, "neighbors": neighbors}
    neighbors = [peer(isis.loopback(1), 65001)]
    settings[pe2]["bgp"] = {"asn": 65001, "neighbors": neighbors, "networks": [v4, v6]}
    lab.start(settings)

    # Where implicit null leaves no label between two pairs, one of them is enough.
    for source, sink, stack in (
        (start.address, v4, (16003, "EL")),
        (start.address6, v6, (16003, "EL", 2, "EL")),
    ):
        wait_for_stacks(pe1, str(sink), [list(stack)])
        wait_for(partial(stacks, outer, str(sink)), "the route to be passed on")
        assert isis.wire_stacks(west[0], outer, source, pe2, sink.ip) == {stack}


def test_a_next_hop_resolves_over_its_host_route_or_a_configured_fec_and_no_other(lab):
    router = lab.router("r")
    near, far = lab.link(router, lab.host("other"))
    settings = speaker(router, 1, [near], 65001, [{"address": far.address, "asn": 65001}])
    settings["fec"] = [{"prefix": "0.0.0.0/0", "paths": [{"via": far.address, "labels": [16]}]}]
    router.start(settings)
    prefix, next_hop = "198.18.1.0/24", "198.19.1.9"
    with ScriptedNeighbor(far, near.address) as script:
        script.open(65001)
        script.update(
            labelled_update("198.19.1.0/24", 17, far.address), labelled_update(prefix, 99, next_hop)
        )
        wait_for(lambda: [row["status"] for row in router.show("bgp")] == ["no LSP", "best"])
        settings["fec"][0]["prefix"] = "198.19.0.0/16"
        router.reload(settings)
        wait_for_stacks(router, prefix, [[16, 99]])
        script.update(labelled_update(f"{next_hop}/32", 18, far.address))
        wait_for_stacks(router, prefix, [[18, 99]])


def test_what_a_neighbour_sends_decides_the_stack_but_never_harms_the_router(lab):
    router, other, stranger = lab.router("r"), lab.host("other"), lab.host("stranger")
    (near, far), (side, outside) = lab.link(router, other), lab.link(router, stranger)
    neighbor = {
        "address": far.address,
        "asn": 65001,
        "families": ["ipv4-labeled", "ipv4-unicast"],
        "max_prefixes": 8,
    }
    settings = speaker(router, 1, [near, side], 65001, [neighbor])
    capable, incapable, later = "198.19.0.2", "198.19.0.3", "198.19.0.4"
    settings["fec"] = [
        {"prefix": capable, "paths": [{"via": far.address, "labels": [16002, "EL"]}]},
        {"prefix": incapable, "paths": [{"via": far.address, "labels": [16003]}]},
    ]
    router.start(settings)

    with ScriptedNeighbor(outside, side.address) as uninvited:
        assert list(uninvited.messages()) == []
    with ScriptedNeighbor(far, near.address) as script:
        script.open(65002)
        assert script.notification()[:2] == Fault.BAD_PEER_AS.value

    with ScriptedNeighbor(far, near.address) as script:
        script.open(65001)
        script.update(
            labelled_update("198.18.1.0/24", 101, incapable, elc_v3(incapable)),
            labelled_update("198.18.2.0/24", 102, incapable, elc_v3(capable)),
            labelled_update("198.18.3.0/24", 103, incapable, attribute(28)),
            labelled_update(
                "198.18.4.0/24", 104, far.address, attribute(39, b"\xff") + attribute(28, b"x")
            ),
            labelled_update("198.18.5.0/24", 105, later),
            plain_update("198.18.6.0/24", capable),
            plain_update("198.18.7.0/24", incapable, elc_v3(incapable, "000101")),
        )
        wait_for(lambda: sum(row["status"] == "best" for row in router.show("bgp")) == 6)
        assert [stacks(router, f"198.18.{n}.0/24") for n in range(1, 8)] == [
            [[16003, 101, "EL"]],
            [[16003, 102]],
            [[16003, 103]],
            [[104]],
            [],
            [[16002, "EL"]],  # RFC 6790 appendix A
            [[16003]],
        ]
        assert (
            f"for the next hop {capable}" in router.show("fecs", prefix="198.18.2.0/24")[0]["note"]
        )
        assert metric(router, "eldp_bgp_malformed_total", action="attribute_discarded") == 1
        assert metric(router, "eldp_bgp_strangers_total") == 1
        assert "unreachable" in router.eldp("show", "bgp").stdout

        script.update(plain_update("198.19.0.0/24", far.address))  # leads there, but is no LSP
        wait_for(lambda: [row["status"] for row in router.show("bgp")].count("no LSP") == 1)
        assert stacks(router, "198.18.5.0/24") == []

        settings["fec"][0]["prefix"] = later
        router.reload(settings)
        wait_for_stacks(router, "198.18.5.0/24", [[16002, "EL", 105]])
        wait_for_stacks(router, "198.18.6.0/24", [])
        assert sessions(router)[str(far.address)]["sessions"] == 1

        script.update(labelled_update("198.18.8.0/24", 108, far.address))
        assert script.notification() == (6, 1, bytes.fromhex("000104 00000008"))
    wait_for(lambda: not any(row["source"] == "bgp" for row in router.show("fecs")))
    assert sessions(router)[str(far.address)]["state"] == "idle"

    del settings["bgp"]
    router.reload(settings)
    assert not sessions(router)
    assert not router.run("ss", "-Htln", "sport", "=", "179").stdout
