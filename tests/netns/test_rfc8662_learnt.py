"""A segment list follows the topology that IS-IS learns."""

import signal

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from tests.support.isis import loopback, route, settings, wait_for_stacks, wire_stacks
from tests.support.metrics import metric

FEC = "198.19.9.9/32"


def test_7_2_1_a_list_is_placed_again_as_the_topology_changes_and_gives_way_if_invalid(
    lab,
):
    a, b, c = (lab.router(name) for name in "abc")
    first, upper, lower = lab.link(a, b), lab.link(b, c), lab.link(b, c)
    c.ip(f"address add {FEC} dev lo")
    head = settings(a, 1, [first[0]]) | {"fec": [{"prefix": FEC, "segments": ["node:c"]}]}
    middle = settings(b, 2, [first[1], upper[0], lower[0]])
    lab.start({a: head, b: middle, c: settings(c, 3, [upper[1], lower[1]])})
    wait_for_stacks(a, FEC, [16003, "EL"], source="static")
    wait_for_stacks(b, 16003, [], [])
    assert a.show("policies")[0]["covered"] == ["b"]
    saved = a.state_dir / "tunnels.state.json"
    wait_for(lambda: saved.exists() and "node:c" in saved.read_text(), "a save")

    with Flows(a, loopback(1), c, loopback(0x909)) as flows:
        with flows.running(50, rate=200):
            a.stop(signal.SIGKILL)
            a.start()
            wait_for(lambda: a.show("policies")[0]["covered"], "the list to be placed again")
        assert flows.received == flows.sent

    b.ip(f"link set {lower[0].dev} down")
    wait_for_stacks(a, FEC, [16003], source="static")
    assert a.show("policies")[0]["note"] == "no EL: no router on the way would choose by one"

    b.ip(f"link set {upper[0].dev} down")
    wait_for(lambda: a.show("policies")[0]["state"] == "down", "the list to break")
    assert 'segment "node:c"' in a.show("policies")[0]["note"]
    assert metric(a, "eldp_sr_policies", state="down") == 1
    wait_for(lambda: "gives way" in route(a, "fecs", FEC).get("note", ""), "the FEC to give way")

    b.ip(f"link set {upper[0].dev} up", f"link set {lower[0].dev} up")
    wait_for_stacks(a, FEC, [16003, "EL"], source="static")


def test_rfc9256_8_1_an_invalid_list_leaves_its_prefix_to_the_igp_also_after_a_restart(lab):
    """A BGP neighbour that never answers would keep what is held for all of `hold_time`."""
    a, b, c = (lab.router(name) for name in "abc")
    first, listed, direct = lab.link(a, b), lab.link(b, c), lab.link(a, c, tap=True)
    fec = f"{loopback(3)}/32"
    head = settings(a, 1, [first[0], direct[0]], node={"hold_time": 600}) | {
        "fec": [{"prefix": fec, "segments": ["node:b", "adj:b:c"]}],
        "bgp": {"asn": 65001, "neighbors": [{"address": first[1].address, "asn": 65002}]},
    }
    others = settings(b, 2, [first[1], listed[0]]), settings(c, 3, [listed[1], direct[1]])
    lab.start({a: head, b: others[0], c: others[1]})

    def wait_for_source(source, end):
        def taken():
            row = route(a, "fecs", fec)
            return row.get("source") == source and [p["dev"] for p in row["paths"]] == [end.dev]

        wait_for(taken, f"the route of {source}", 60)

    wait_for_source("static", first[0])
    b.ip(f"link set {listed[0].dev} down")
    wait_for_source("isis", direct[0])
    assert wire_stacks(direct[0], a, loopback(1), c, loopback(3)) == {("EL",)}
    b.ip(f"link set {listed[0].dev} up")
    wait_for_source("static", first[0])

    a.stop()
    b.ip(f"link set {listed[0].dev} down")
    b.daemon.send_signal(signal.SIGSTOP)  # a waits for its database
    a.start()
    assert a.show("policies")[0]["state"] == "kept"
    wait_for_source("static", first[0])
    b.daemon.send_signal(signal.SIGCONT)
    wait_for_source("isis", direct[0])
    assert a.show("policies")[0]["state"] == "down"
