"""TI-LFA in namespaces: the repair, its stack on the wire, and the way back to plain routes."""

import json
import signal
from contextlib import ExitStack
from ipaddress import IPv6Address

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from eldp.model.labels import ELI
from eldp.signalling.isis.tilfa.protection import ON_DETOUR
from tests.support.frames import written
from tests.support.frr import Frr
from tests.support.isis import (
    loopback,
    net,
    route,
    settings,
    wait_for_stacks,
    wait_until_steered,
)
from tests.support.liveness import stopped
from tests.support.metrics import metric

D4 = loopback(4)
TO_D = f"{D4}/32"
S6, D6 = IPv6Address("2001:db8::1"), IPv6Address("2001:db8::4")


def ring(lab):
    """s -- a -- b -- d -- s. The link from s to a is tapped."""
    routers = s, a, b, d = [lab.router(name) for name in "sabd"]
    links = [lab.link(s, a, tap=True), lab.link(a, b), lab.link(b, d), lab.link(d, s)]
    ends = [[links[n - 1][1], links[n][0]] for n in range(4)]
    return routers, ends


def backup(router, table, key):
    paths = route(router, table, key).get("paths") or [{}]
    spare = paths[0].get("backup")
    return spare["labels"] if spare and spare["up"] else None


def wait_until_written(router, *stacks):
    """`show` has a backup before the maps do, and a stopped daemon would not catch up."""

    def has_all():
        rows = json.loads(router.eldp("show", "maps", "paths", "--json").stdout)
        return all(stack in [row["labels"] for row in rows] for stack in stacks)

    wait_for(has_all, "the backups in the maps")


def adjacency_sid(router, end):
    rows = (row for row in router.show("labels") if row.get("note") == "adjacency SID")
    ipv4 = (row for row in rows if row["paths"][0]["via"] == str(end.address))
    return next((row["label"] for row in ipv4), None)


def sent_by(end, capture):
    return [frame for frame in capture.labelled() if frame.source == end.mac]


def els(frame):
    return [el for label, el in zip(frame.labels, frame.labels[1:], strict=False) if label == ELI]


def test_a_cut_link_is_repaired_with_the_daemons_stopped_and_the_el_stays_readable(lab):
    """a reads three labels, and the link from b to d is so dear that b goes round by s."""
    (s, a, b, d), ends = ring(lab)
    configs = {r: settings(r, n, ends[n - 1]) for n, r in enumerate((s, a, b, d), 1)}
    configs[a]["isis"]["interfaces"] = [{"name": end.dev, "erld": 3} for end in ends[1]]
    configs[b]["isis"]["interfaces"] = [ends[2][0].dev, {"name": ends[2][1].dev, "metric": 50}]
    configs[s]["isis"]["microloop_delay"] = 60
    for router, address, index in ((s, S6, 101), (d, D6, 104)):
        router.ip(f"address add {address}/128 dev lo")
        configs[router]["isis"]["prefix"] = [{"prefix": f"{address}/128", "sid_index": index}]
    lab.start(configs)
    b_to_d = wait_for(lambda: adjacency_sid(b, ends[3][0]), "b's adjacency SID")
    repair = [16003, "EL", b_to_d]
    wait_for(lambda: backup(s, "fecs", TO_D) == [*repair, "EL"], "the FEC's backup")
    wait_for(lambda: backup(s, "labels", 16004) == repair, "the label's backup")
    wait_for(lambda: metric(s, "eldp_isis_protected_ratio") == 1, "all SIDs to be protected")
    wait_for(lambda: route(s, "labels", 16004).get("protection") == "link", "the verdict")
    wait_for(lambda: " link" in s.eldp("show", "fecs", TO_D).stdout, "the same in the table")
    s_to_d = adjacency_sid(s, ends[3][1])
    by_adjacencies = wait_for(lambda: backup(s, "fecs", f"{D6}/128"), "IPv6's, with no node SIDs")
    wait_until_written(s, repair, [*repair, "EL"], by_adjacencies)
    wait_for_stacks(a, D4, [16004, "EL"])
    wait_for_stacks(a, 16003, [])
    wait_for_stacks(b, 16004, [16004])

    with ExitStack() as stack:
        streams = []
        for router, source, sink in ((s, loopback(1), D4), (a, loopback(2), D4), (s, S6, D6)):
            wait_until_steered(router, source, sink)
            streams.append(stack.enter_context(Flows(router, source, d, sink)))
        own, transit, _ = streams
        with ExitStack() as frozen:
            for router in (s, a, b, d):
                frozen.enter_context(stopped(router.daemon.pid))
            d.ip(f"link set {ends[3][1].dev} down")
            for stream in streams:
                wait_for(lambda: not stream.send([0], timeout=0.5), "the repair")  # noqa: B023
            with ends[0][1].capture() as capture:
                assert transit.send(range(20)) == 0
                came = {frame.payload[20:]: els(frame) for frame in sent_by(ends[1][0], capture)}
                went = {frame.payload[20:]: els(frame) for frame in sent_by(ends[0][1], capture)}
                assert len(came) == 20 and went == {key: el * 2 for key, el in came.items()}
                assert own.send(range(20)) == 0
                on_the_wire = {written(f.labels) for f in sent_by(ends[0][1], capture)}
                assert on_the_wire == {(*repair, "EL")}

            # s converges first. Without its repair list, a packet would come back from a.
            s.daemon.send_signal(signal.SIGCONT)
            wait_for_stacks(s, D4, [*repair, "EL"])
            wait_for_stacks(s, s_to_d, [*repair, "EL"])
            assert route(s, "fecs", TO_D)["protection"] == ON_DETOUR
            assert own.send(range(20)) == transit.send(range(20)) == 0

        wait_for_stacks(a, 16004, [16004])
        configs[s]["isis"]["microloop_delay"] = 0
        s.reload(configs[s])
        wait_for_stacks(s, D4, [16004, "EL"])
        wait_for(lambda: metric(s, "eldp_isis_protected_ratio") == 0, "the backups to go")
        why = "no backup: no other path leads there"
        wait_for(lambda: route(s, "fecs", TO_D).get("protection") == why, "the reason")
        assert not route(s, "labels", s_to_d)
        wait_for(lambda: not own.send(range(20), timeout=0.5), "the new path")


def test_a_detour_through_frr_has_its_labels_and_leaves_it_no_pair_to_pop(lab):
    """FRR is in the place of a. It forwards no labels here, so the wire is watched."""
    (s, a, b, d), ends = ring(lab)
    lab.start({r: settings(r, n, ends[n - 1]) for n, r in ((1, s), (3, b), (4, d))})
    a.ip(f"address add {loopback(2)}/32 dev lo")
    circuit = """
        interface {}
        ip router isis 1
        isis network point-to-point
        isis hello-interval 1
        isis hello-multiplier 30
    """
    frr = Frr(
        a,
        ["isisd"],
        f"""
        router isis 1
        is-type level-2-only
        lsp-gen-interval 1
        net {net(2)}
        segment-routing on
        segment-routing global-block 20000 27999
        segment-routing prefix {loopback(2)}/32 index 2
        interface lo
        ip router isis 1
        isis passive
        {"".join(circuit.format(end.dev) for end in ends[1])}
        """,
    )
    wait_for(lambda: backup(s, "fecs", TO_D) == [20003, 16004, "EL"], "a backup by b's SID", 90)
    to_frr = f"{loopback(2)}/32"
    wait_for(lambda: backup(s, "fecs", to_frr) == [16003, 16002], "a backup without a pair")

    frr.configure(f"interface {ends[1][1].dev}\nisis metric 50")
    wait_for(lambda: (backup(s, "fecs", TO_D) or [20003])[0] != 20003, "FRR's adjacency SID", 90)
    adjacency, *rest = backup(s, "fecs", TO_D)
    assert rest == [16004, "EL"]
    assert f"Adjacency-SID: {adjacency}," in frr.vtysh("show isis database detail")

    wait_until_steered(s, loopback(1), D4)
    wait_until_written(s, [adjacency, 16004, "EL"])
    with ends[0][1].capture() as capture, Flows(s, loopback(1), d, D4) as flows:

        def repaired():
            flows.send_one(0)
            return {written(frame.labels) for frame in sent_by(ends[0][1], capture)}

        wait_for(lambda: not flows.send([0], timeout=0.5), "the primary path")
        with stopped(s.daemon.pid):
            d.ip(f"link set {ends[3][1].dev} down")
            assert wait_for(repaired, "the repair") == {(adjacency, 16004, "EL")}
