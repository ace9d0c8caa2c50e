"""A segment list follows the topology that IS-IS learns."""

import signal

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from tests.support.isis import loopback, settings, stacks, wait_for_stacks
from tests.support.metrics import metric

FEC = "198.19.9.9/32"


def test_7_2_1_a_list_is_placed_again_as_the_topology_changes_and_kept_while_it_is_broken(lab):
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
    wait_for(lambda: a.show("policies")[0]["state"] == "kept", "the list to break")
    assert 'segment "node:c"' in a.show("policies")[0]["note"]
    assert stacks(a, FEC, "static") == [[16003]]
    assert metric(a, "eldp_sr_policies", state="kept") == 1

    b.ip(f"link set {upper[0].dev} up", f"link set {lower[0].dev} up")
    wait_for_stacks(a, FEC, [16003, "EL"], source="static")
