"""Shaping, loss measurement and sampling. How exact the rates are is the benchmark's business."""

import json
import subprocess

import pytest

from eldp.features.slices.loss import MOVING, STEPPED, compare
from eldp.lab import Lab, wait_for
from tests.support import faults, shaping, tshark
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line
from tests.support.shaping import CAPPED, GUARANTEED, LINK, SharedLink


@pytest.fixture(scope="module")
def link():
    with Lab() as lab:
        yield SharedLink(lab).start()


def row(router, slice_id, dev):
    return next(r for r in router.show("slices") if (r["slice"], r["dev"]) == (slice_id, dev))


def test_4_3_a_slice_is_held_to_its_rate_and_a_higher_tc_goes_first(link):
    ordinary, urgent = link.rates(shaping.IN_CAPPED, shaping.IN_CAPPED_URGENT)
    assert 0.5 * CAPPED < ordinary + urgent < 1.3 * CAPPED and urgent > 3 * ordinary
    shown = row(link.shaper, 1, link.dev)
    assert shown["name"] == "capped" and 0 < shown["drops"] < shown["packets"]
    assert scrape(link.shaper)["eldp_slice_drops_total", link.dev, "capped", "1"] == shown["drops"]
    assert "capped" in link.shaper.eldp("show", "slices").stdout


def test_4_3_a_guarantee_holds_while_unsliced_traffic_floods_the_link(link):
    rates = link.rates(shaping.IN_GUARANTEED, shaping.IN_CAPPED, shaping.UNSLICED)
    sliced, _, unsliced = (rate / sum(rates) * LINK for rate in rates)
    assert sliced > 0.9 * GUARANTEED and unsliced > 0.5 * (LINK - GUARANTEED - CAPPED)


def test_4_3_a_slice_borrows_what_the_others_leave(link):
    (alone,) = link.rates(shaping.IN_GUARANTEED)
    assert GUARANTEED < alone < 1.3 * LINK


def test_only_a_shaped_interface_leaves_xdp(link):
    ways = {row["name"]: row["transmit"] for row in link.shaper.show("status")["interfaces"]}
    assert ways == {"eth0": "redirect", link.dev: "queued"}


def test_a_reload_changes_a_rate_without_losing_what_is_queued(lab):
    link = SharedLink(lab)
    capped = link.settings[link.shaper]["slice"][0]
    capped["rate"][link.dev] = "8kbit"
    link.start()
    with link.flows() as flows:
        for flow in range(60):
            flows.send_one(flow, size=1400, dscp=shaping.IN_CAPPED)
        wait_for(lambda: row(link.shaper, 1, link.dev)["packets"] == 60)
        assert flows.received < 50
        capped["rate"][link.dev] = "4mbit"
        link.reload(link.shaper)
        wait_for(lambda: flows.received == 60)
    del link.settings[link.shaper]["slicing"], link.settings[link.shaper]["slice"]
    link.reload(link.shaper)
    assert "htb" not in link.shaper.run("tc", "qdisc").stdout
    assert link.delivers(dscp=shaping.IN_CAPPED)


def test_what_arrives_in_generic_xdp_is_shaped_too(lab):
    line = Line(lab).with_lsps(both_ways=False)
    dev = line.hops[0][0][0].dev
    line.settings[line.first]["node"]["xdp"] = "generic"
    line.settings[line.first] |= {
        "slicing": {"slid_bits": 4, "link_rate": {dev: "100mbit"}},
        "slice": [{"id": 1, "match": {"dscp": 8}, "rate": {dev: "50mbit"}}],
    }
    line.start()
    assert line.delivers(dscp=8, size=1400) and line.delivers(version=6)
    classes = line.first.run("tc", "-s", "class", "show", "dev", dev, "classid", "6790:14").stdout
    assert " 50 pkt" in classes


def test_someone_elses_root_qdisc_is_refused(lab):
    link = SharedLink(lab)
    link.shaper.run("tc", "qdisc", "add", "dev", link.dev, "root", "handle", "1:", "pfifo")
    link.shaper.configure(link.settings[link.shaper])
    result = link.shaper.eldp("run", "-c", link.shaper.config_file, check=False)
    assert result.returncode == 1 and "someone else's root qdisc (pfifo 1:)" in result.stderr
    link.shaper.eldp("detach")
    assert "pfifo 1:" in link.shaper.run("tc", "qdisc").stdout


@pytest.fixture(scope="module")
def watched():
    with Lab() as lab:
        line = Line(lab, [2, 1], tap=True).with_lsps(both_ways=False)
        for settings in line.settings.values():
            bits = {"mark_bit": 1, "mark_period": 3, "sample_bit": 7, "sample_interval": 1}
            settings["slicing"] = dict(bits)
        yield line.start()


def test_rfc8321_the_loss_measured_is_the_number_of_packets_dropped(watched, tmp_path):
    wires, port = watched.hops[1][0][0].tap
    rule = f"iifname {port} ether type 0x8847 numgen inc mod 7 0 counter drop"
    wires.run(
        "nft",
        f"add table bridge t {{ chain c {{ type filter hook forward priority 0; {rule}; }}; }}",
    )
    wait_for(lambda: all(router.show("marks") for router in watched.routers), "a whole period")
    with watched.flows() as flows:
        first = watched.last.show("marks")[-1]["period"]
        with flows.running(50, rate=200):
            wait_for(lambda: watched.last.show("marks")[-1]["period"] > first + 1)
        lost = flows.sent - flows.received
    assert f"counter packets {lost} " in wires.run("nft", "list", "ruleset").stdout and lost
    wires.run("nft", "delete table bridge t")

    def periods(upstream, downstream):
        return json.loads(watched.first.eldp("loss", upstream, downstream, "--json").stdout)

    places = [router.state_dir for router in watched.routers]
    wait_for(lambda: sum(row["sent"] for row in periods(places[0], places[2])) == flows.sent)
    (tmp_path / "far.json").write_text(watched.last.eldp("show", "marks", "--json").stdout)
    rows = periods(places[0], tmp_path / "far.json")
    assert sum(row["lost"] for row in rows) == lost and sum(row["sent"] > 0 for row in rows) >= 2
    assert all(abs(row["lost"] - row["sent"] / 7) <= 1 for row in rows)
    assert {row["lost"] for row in periods(places[0], places[1])} == {0}
    for typo, text in (("--to-dev=et0", 'mean "eth0"'), ("--slice=9", "has no such slice")):
        result = watched.first.eldp("loss", places[0], places[2], typo, check=False)
        assert (result.returncode, text in result.stderr) == (2, True)


def test_rfc8321_periods_are_in_doubt_around_a_step_and_while_clocks_differ(lab):
    line = Line(lab).with_lsps(both_ways=False)
    for router, settings in line.settings.items():
        settings["slicing"] = {"mark_bit": 1, "mark_period": 1}
        faults.make_fallible(router)
    first, last = line.start().routers

    def doubts(router):
        return [row["doubt"] for row in router.show("marks") if row["sent"] + row["received"]]

    def periods():
        marks = first.show("marks"), last.show("marks")
        return [row for row in compare(*marks) if row["sent"]]

    with line.flows() as flows, flows.running(10, rate=200):
        wait_for(periods, "a period")
        faults.step_clock(first, -1001)  # an odd number of periods, so its colours are swapped
        wait_for(lambda: set(doubts(first)) >= {STEPPED, None}, "the ingress to recover")
        wait_for(lambda: MOVING in doubts(last), "the egress to notice")
        faults.step_clock(last, -1001)
        wait_for(lambda: {row["doubt"] for row in periods()} >= {STEPPED, None}, "both to agree")
    assert {row["lost"] for row in periods() if row["doubt"]} == {None}
    assert {row["lost"] for row in periods() if not row["doubt"]} == {0}
    assert "the clock was stepped by -1001.00 s" in first.log


def test_every_hop_reports_the_sampled_packets(watched, tmp_path):
    pcap = tmp_path / "samples.pcap"
    ways = (("--json",), ("--write", pcap), ())
    readers = [
        router.spawn(
            *router.eldp_command("capture", "--count", 5, *way),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for router, way in zip(watched.routers, ways, strict=True)
    ]
    assert [reader.stderr.readline() for reader in readers] == ["capturing\n"] * 3
    assert watched.delivers(5)
    first, _, last = (reader.communicate(timeout=60)[0].splitlines() for reader in readers)
    els = sorted(json.loads(line)["el"] for line in first)
    written = tshark.fields(pcap, "mpls", "mpls.label")
    assert sorted(list(map(int, r["mpls.label"])) for r in written) == [
        [FORWARD, 7, el] for el in els
    ]
    assert sorted(int(line.split()[3]) for line in last) == els
