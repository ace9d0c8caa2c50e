"""The figures of RFC 8662 with a real eldp on each node, judged by the routers' counters."""

import re

import pytest

from eldp.errors import EldpError
from eldp.lab.network import Network
from eldp.lab.traffic import Flows
from eldp.placement import loads
from eldp.placement.planner import Criteria, Planner
from tests.support.topologies import PLACEMENTS, figure, network

FLOWS = 1000


def example(section):
    return next(case["segments"] for case in PLACEMENTS if case["section"] == section)


def by_el(net):
    paths = {name: router.show("paths") for name, router in net.routers.items()}
    return {name: sum(path["by_el"] for path in rows) for name, rows in paths.items()}


def assert_forwards_as_planned(net, plan, covered, uncovered=()):
    """Covered routers split the flows evenly, by their ELs. Uncovered ones use a single wire."""
    assert (plan.covered, plan.uncovered) == (list(covered), list(uncovered))
    before = by_el(net)
    traffic = net.send(FLOWS, [(plan.head, plan.end)])
    chosen = {name: count - before[name] for name, count in by_el(net).items()}
    assert traffic.sent == traffic.received == FLOWS
    assert {link for link, wires in traffic.packets.items() if any(wires)} <= set(
        loads.of_plan(plan)
    )
    for name in (*covered, *uncovered):
        own = (wires for link, wires in traffic.packets.items() if link.source == name)
        used = [count for wires in own for count in wires if count]
        if name in covered:
            assert used == pytest.approx([FLOWS / 2] * 2, abs=0.1 * FLOWS), name  # 6 sigma
            assert chosen[name] == FLOWS, name
        else:
            assert used == [FLOWS], name


def start(lab, number, head, segments, **keys):
    topology = figure(number)
    plan = Planner(topology).plan(head, segments, service_labels=len(keys))
    net = Network(lab, topology)
    net.steer(head, plan.end, segments, **keys)
    net.settings[plan.end]["label"] = [{"in": 24000, "pop": True}]
    net.start()
    return net, plan


def test_10_1_p1_of_figure_1_spreads_until_the_msd_is_5(lab):
    net, plan = start(lab, 1, "S", segments := example("8"))
    assert_forwards_as_planned(net, plan, ["P1", "P2"])
    net.settings["S"]["node"]["msd"] = 5
    net.routers["S"].reload(net.settings["S"])
    assert_forwards_as_planned(net, Planner(figure(1)).plan("S", segments, msd=5), ["P2"], ["P1"])


def test_7_1_1_two_pairs_cover_all_of_figure_5(lab):
    net, plan = start(lab, 5, "PE1", example("7.1.1"), service_label=24000)
    assert_forwards_as_planned(net, plan, ["P2", "P4", "P6"])


def test_7_1_2_one_pair_covers_the_preferred_half_of_figure_6(lab):
    net, plan = start(lab, 6, "PE1", segments := example("7.1.2"), service_label=24000)
    assert_forwards_as_planned(net, plan, ["P4", "P8"], ["P2", "P6"])
    net.settings["PE1"]["sr"]["prefer"] = "head"
    net.routers["PE1"].reload(net.settings["PE1"])
    plan = Planner(figure(6), Criteria(prefer="head")).plan("PE1", segments, service_labels=1)
    assert_forwards_as_planned(net, plan, ["P4", "P6"], ["P2", "P8"])


def test_5_the_anchor_of_figure_3_swaps_its_binding_sid_and_pushes_a_pair_of_its_own(lab):
    net, plan = start(lab, 3, "PE1", ["node:P9", "node:P5", "binding:south", "node:PE2"])
    assert_forwards_as_planned(net, plan, ["P7", "P10"])  # P10 reads only the anchor's pair
    (policy,) = (row for row in net.routers["P5"].show("policies") if "binding" in row["policy"])
    assert policy["stack"] == ["node:P11", "EL", "adj:P11:P12", "adj:P12:P13"]


def test_6_the_head_ends_pair_crosses_the_stitch_of_figure_4(lab):
    topology = figure(4)
    net = Network(lab, topology)
    net.steer("PE1", "PE2", ["binding:PE2"])
    wires = {(link.source, link.target): wires for link, wires in net.wiring.wires.items()}

    def paths(ends, labels):
        return [{"via": far.address, "labels": labels} for _, far in wires[ends]]

    # Beyond P5 there is no segment routing, only label 20.
    net.settings["P5"]["fec"] = [
        {"prefix": net.loopbacks["PE2"], "paths": paths(("P5", "P6"), [20])}
    ]
    for name in ("P6", "PE2"):
        net.settings[name] = {"node": net.settings[name]["node"]}
    net.settings["P6"]["label"] = [{"in": 20, "paths": paths(("P6", "PE2"), [])}]
    net.start()
    traffic = net.send(FLOWS, [("PE1", "PE2")])
    assert traffic.received == FLOWS
    sent = {
        name: [path["labels"] for path in net.routers[name].show("paths") if path["packets"]]
        for name in ("PE1", "P4", "P5", "P6")
    }
    assert sent == {"PE1": [[1020, "EL"]], "P4": [[1020]], "P5": [[20]], "P6": [[], []]}
    assert by_el(net)["P6"] == FLOWS


def test_a_reload_follows_the_topology_without_loss_and_keeps_the_route_if_it_is_bad(lab):
    net = Network(lab, network("A-B", ("B-C", {"lag": True})))
    net.start()
    head, text = net.routers["A"], net.file.read_text()

    def labels():
        (fec,) = head.show("fecs", prefix=str(net.loopbacks["C"]))
        return [path["labels"] for path in fec["paths"]]

    assert labels() == [[16003, "EL"]]
    with Flows(head, net.loopbacks["A"], net.routers["C"], net.loopbacks["C"]) as flows:
        with flows.running(100, rate=500):
            net.steer("A", "C", ["adj:B:C"])
            head.reload(net.settings["A"])
            assert labels() == [[15002, "EL"]]
            net.steer("A", "C", ["member:B:C:2"])
            head.reload(net.settings["A"])
            assert labels() == [[15005]]
            net.steer("A", "C", ["node:C"])
            net.file.write_text(
                re.sub(r"(\[nodes.C\].*?)erld = 10\n", r"\1", text, flags=re.DOTALL)
            )
            head.reload(net.settings["A"])
            assert labels() == [[16003]]

            net.steer("A", "C", ["node:X"])
            with pytest.raises(EldpError, match='segment "node:X": the topology has no node'):
                head.reload(net.settings["A"])
            net.steer("A", "C", ["adj:B:C"])
            net.file.write_text(re.sub(r"addresses = \[.*?\]", "", text, count=1, flags=re.DOTALL))
            with pytest.raises(EldpError, match=r"no address for B .* keeps its running route"):
                head.reload(net.settings["A"])
            assert labels() == [[16003]]
        assert flows.received == flows.sent
    rows = {row["name"]: (row["elc"], row["erld"], row["index"]) for row in head.show("topology")}
    assert rows == {"A": (True, 10, 1), "B": (True, 10, 2), "C": (False, None, 3)}
    assert [row["policy"] for row in head.show("policies")] == ["node:B", "node:C"]
