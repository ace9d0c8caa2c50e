"""Graceful restart, of this router and of its neighbours, with and without BFD."""

import signal
from contextlib import ExitStack

from eldp.lab import wait_for
from eldp.lab.stages import silently_dropping
from eldp.signalling.bgp.messages import Fault, Kind, Restart
from tests.support.bgp import (
    FAMILIES,
    ScriptedNeighbor,
    attribute,
    labelled_update,
    sessions,
    speaker,
    stacks,
    wait_for_stacks,
)
from tests.support.metrics import metric

PREFIX = "198.18.109.0/24"
GRACEFUL = Restart(120, False, FAMILIES, FAMILIES)


def test_rfc4724_a_restart_of_either_end_leaves_the_best_route_in_use(lab):
    router = lab.router("r")
    good, poor, _ = links = [lab.link(router, lab.host(name)) for name in "abc"]
    neighbors = [{"address": far.address, "asn": 65001} for _, far in links]
    router.start(speaker(router, 1, [near for near, _ in links], 65001, neighbors))

    def statuses():
        return [row["status"] for row in router.show("bgp")]

    with ExitStack() as scripts:

        def advertise(link, preference):
            near, far = link
            script = scripts.enter_context(ScriptedNeighbor(far, near.address))
            script.open(65001, GRACEFUL)
            extra = attribute(5, preference.to_bytes(4), 0x40)
            script.update(labelled_update(PREFIX, preference, far.address, extra))
            return script

        for link, preference in ((good, 200), (poor, 100)):
            advertise(link, preference).end_of_rib()
        wait_for(lambda: statuses() == ["best", "unused"], "both routes")

        # Section 4.1: selection waits for all neighbours but the one that was down before.
        router.stop()
        router.start()
        bystander = advertise(poor, 100)
        bystander.end_of_rib()
        first = advertise(good, 201)
        wait_for(lambda: statuses() == ["deferred"] * 2, "both routes")
        (held,) = router.show("fecs", prefix=PREFIX)
        assert (held["source"], held["paths"][0]["labels"]) == ("held", [200])
        first.end_of_rib()
        wait_for(lambda: stacks(router, PREFIX) == [[201]], "the selection", 20)

        # Section 4.2: a new connection replaces the session, even without the Restart State bit.
        second = advertise(good, 202)
        wait_for_stacks(router, PREFIX, [[202]])
        assert Kind.NOTIFICATION not in [kind for kind, _ in first.messages()]

        # A message that cannot be read leaves nothing to keep, and concerns nobody else.
        second.update(bytes.fromhex("0000 0004 c008f000"))
        assert second.notification()[:2] == Fault.MALFORMED_ATTRIBUTE_LIST.value
        wait_for_stacks(router, PREFIX, [[100]])
        assert metric(router, "eldp_bgp_malformed_total", action="session_reset") == 1
        assert [row["sessions"] for row in sessions(router).values()] == [2, 1, 0]

        # Nor does a reset by the operator.
        router.request("clear_neighbor", address=str(poor[1].address))
        assert bystander.notification()[:2] == Fault.ADMINISTRATIVE_RESET.value
        wait_for_stacks(router, PREFIX, [])
        assert router.log.count(f"{poor[1].address} is down: sent: administrative reset") == 1


def test_rfc5882_4_3_bfd_ends_a_restart_only_if_it_outlives_the_neighbours_daemon(lab):
    a, b = lab.router("a"), lab.router("b")
    settings = {}
    ends = lab.link(a, b, tap=True)
    for number, (own, other) in enumerate((ends, ends[::-1]), 1):
        remote = f"198.19.0.{3 - number}"
        own.node.ip(f"route add {remote} via {other.address}")
        neighbors = [
            {"address": address, "asn": 65001, "bfd": True} for address in (other.address, remote)
        ]
        settings[own.node] = speaker(own.node, number, [own], 65001, neighbors)
        settings[own.node]["bfd"] = {"interval_ms": 200, "multiplier": 20}
    lab.start(settings)

    def bfd():
        return [(row["role"], row["state"]) for row in a.show("bfd")]

    def routes():
        return [(row["neighbor"], row["stale"]) for row in a.show("bgp")]

    def use_bfd(wanted, state):
        for neighbor in settings[b]["bgp"]["neighbors"]:
            neighbor["bfd"] = wanted
        b.reload(settings[b])
        wait_for(lambda: bfd() == [("neighbor", state), ("multihop", state)], f"BFD to be {state}")

    # Section 3.2: a neighbour that turns BFD off has not failed.
    use_bfd(True, "up")
    before = [row["sessions"] for row in sessions(a).values()]
    use_bfd(False, "down")
    use_bfd(True, "up")
    assert [row["sessions"] for row in sessions(a).values()] == before

    near, far = str(ends[1].address), "198.19.0.2"
    wait_for(lambda: len(routes()) == 2, "both routes")
    b.stop(signal.SIGKILL)
    wait_for(lambda: bfd() == [("neighbor", "up")], "the multihop session to be given up")
    wait_for(lambda: routes() == [(near, True), (far, True)], "stale routes")
    with silently_dropping(ends[0]):
        wait_for(lambda: routes() == [(far, True)], "BFD to end the stale route", 20)
