"""Pseudowires that LDP signals: between two eldp routers, and with FRR."""

import io
import signal
from functools import partial
from ipaddress import ip_address

from eldp.audit.audit import audit
from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from tests.support import tshark
from tests.support.frames import written
from tests.support.frr import Frr
from tests.support.isis import loopback, settings, wait_for_stacks
from tests.support.lsp_network import Network
from tests.support.metrics import metric

SITES = ip_address("198.19.103.1"), ip_address("198.19.103.2")


def wires(router, *keys):
    return [tuple(row[key] for key in keys) for row in router.show("pseudowires")]


def has_logged(router, text):
    return text in router.log


def has_exchanged_labels(router):
    rows = [row for row in router.show("neighbors") if row["protocol"] == "ldp"]
    return [(row["received"], row["advertised"]) for row in rows] == [(1, 1)]


def test_frames_spread_over_equal_paths_and_outlast_a_restart_of_either_end(lab):
    west, east, middle = edges_and_middle = [lab.router(name) for name in ("r1", "r2", "r3")]
    access = lab.link(west, middle, mtu=1600)
    parallel = [lab.link(middle, east, mtu=1600, tap=True) for _ in range(2)]
    cores = [access[0]], [far for _, far in parallel], [access[1], *(near for near, _ in parallel)]
    files = {r: settings(r, n + 1, cores[n]) for n, r in enumerate(edges_and_middle)}
    sites = []
    for side, edge in enumerate((west, east)):
        own, port = lab.link(lab.host(f"h{side}"), edge, addressed=False)
        own.node.ip(f"address add {SITES[side]}/24 dev {own.dev}")
        sites.append(own)
        wire = {"dev": port.dev, "peer": loopback(2 - side), "pw_id": 100, "control_word": True}
        files[edge]["pseudowire"] = wire | {"flow_label": edge is west}
    lab.start(files)
    near, far = (site.node for site in sites)

    def stacks(**agreed):
        """On each of the equal paths, once both ends have agreed."""
        wanted = [("up", *agreed.values())]
        wait_for(lambda: wires(west, "state", *agreed) == wires(east, "state", *agreed) == wanted)
        wait_for(lambda: not near.run("ping", "-c1", "-W1", SITES[1], check=False).returncode)
        with Flows(near, SITES[0], far, SITES[1]) as flows:
            captures = [end.capture() for end, _ in parallel]
            assert flows.send(range(64)) == 0
        frames = [[f for f in c.labelled() if label in f.labels] for c in captures]
        for capture in captures:
            capture.close()
        return [{(*written(frame.labels)[:2], len(frame.labels)) for frame in on} for on in frames]

    wait_for(lambda: wires(east, "state") == [("up",)], "the pseudowire", 90)
    wait_for_stacks(middle, 16002, [], [])
    ((label,),) = wires(east, "in")
    assert stacks(control_word=True, flow_label=False) == [{("EL", label, 3)}] * 2
    assert wires(west, "remote_label", "peer", "pw_id") == [(label, str(loopback(2)), 100)]

    files[east]["pseudowire"] |= {"control_word": False, "flow_label": True}
    east.reload(files[east])
    assert stacks(control_word=False, flow_label=True) == [{("EL", label, 4)}] * 2

    with Flows(near, SITES[0], far, SITES[1]) as flows:
        with flows.running(32, rate=100):
            for edge, how in ((east, signal.SIGTERM), (west, signal.SIGKILL)):
                edge.stop(how)
                edge.start()
                wait_for(partial(has_exchanged_labels, edge))
        assert flows.received == flows.sent

    far.ip(f"link set {sites[1].dev} down")
    wait_for(lambda: wires(west, "state", "reason") == [("down", "the peer's circuit is down")])
    assert metric(west, "eldp_pseudowire_up") == 0
    assert "the peer's circuit is down" in west.eldp("show", "pseudowires").stdout

    del files[east]["pseudowire"]
    east.reload(files[east])
    wait_for(lambda: wires(west, "remote_label") == [(None,)], "the withdrawal")
    assert label not in [row["label"] for row in east.show("labels")]


def test_frr_agrees_on_labels_the_control_word_the_mtu_and_the_status(lab, tmp_path):
    net = Network(lab, "frr", "eldp")
    other, router = net.routers
    net.chain()
    ports = [lab.link(lab.host(f"ce{n}"), router, addressed=False) for n in range(3)]
    other.ip(*(f"link add mpw{n} type veth peer name far{n}" for n in range(3)))
    capture = net.ends[router, other].capture()
    options = ["control-word exclude", "pw-status disable", ""]
    services = "".join(
        f"""l2vpn service{n} type vpls
        mtu {9000 if n == 2 else 1500}
        member pseudowire mpw{n}
        neighbor lsr-id {net.id[router]}
        pw-id {100 + n}
        {option}
        exit
        exit
        """
        for n, option in enumerate(options)
    )
    frr = Frr(
        other,
        ["ldpd"],
        f"""mpls ldp
        router-id {net.id[other]}
        address-family ipv4
        discovery transport-address {net.id[other]}
        interface {net.ends[other, router].dev}
        exit
        exit
        exit
        {services}""",
    )
    wanted = {"peer": net.id[other], "control_word": True, "flow_label": True}
    router.start(
        {
            "node": net.node(router),
            "ldp": {"interfaces": net.core[router]},
            "pseudowire": [
                {"dev": port.dev, "pw_id": 100 + n, **wanted} for n, (_, port) in enumerate(ports)
            ],
        }
    )

    def theirs(*keys):
        rows = sorted(frr.json("show l2vpn atom binding").values(), key=lambda row: row["vcId"])
        return [tuple(row.get(key) for key in keys) for row in rows]

    def labels_agree():
        """Where zebra cannot install a pseudowire, the one without a status TLV is withdrawn."""
        ours = wires(router, "in", "remote_label")
        seen = theirs("remoteLabel", "localLabel")
        return ours[::2] == seen[::2] and ours[1][0] == seen[1][0]

    wait_for(labels_agree, "the labels")
    assert theirs("remoteControlWord", "remoteIfMtu") == [(0, 1500), (1, 1500), (1, 1500)]
    assert wires(router, "control_word", "flow_label") == [(False, False), *[(True, False)] * 2]
    assert wires(router, "reason")[2] == ("the MTU is 1500 here, and 9000 at the peer",)

    for own, port in ports[:2]:
        own.node.ip(f"link set {own.dev} down")
        wait_for(partial(has_logged, router, f"down: {port.dev} is down"))
    wait_for(lambda: theirs("remoteLabel")[1] == ("unassigned",), "the withdrawal")
    assert "ended" not in router.log and metric(router, "eldp_ldp_errors_total") == 0

    with capture:
        file = capture.save(tmp_path / "ldp.pcap")
    sent = f"ldp && eth.src == {net.ends[router, other].mac.hex(':')}"
    assert not tshark.malformed(file, sent)
    fields = "ldp.msg.tlv.fec.vc.intparam.flowlabel.t", "ldp.msg.tlv.pwstatus.code"
    rows = tshark.fields(file, sent, *fields)
    flow_label, status = ({value for row in rows for value in row[name]} for name in fields)
    assert flow_label == {"1"} and "0x00000006" in status
    report = audit(io.BufferedReader(io.BytesIO(file.read_bytes()))).as_json()
    notes = {(row["router"], row["subject"]): row["note"] for row in report["advertisements"]}
    assert notes[str(net.id[other]), "pseudowire 102"].startswith("Ethernet, MTU 9000, control")
    assert not report["problems"]
