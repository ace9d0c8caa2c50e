"""`eldp monitor`, on a router that is an ingress, a transit router and an egress at once."""

import json
import signal
import subprocess
from itertools import islice

import pytest

from eldp.control import answers
from eldp.errors import ConfigError, EldpError
from eldp.lab import Lab, wait_for
from tests.support import tshark
from tests.support.edge_router import REMOTE, REMOTE_LABELS, EdgeRouter, address, datagram

SWITCHED, UNKNOWN = 2000, 2999
FAR = {4: "198.19.70.1", 6: "2001:db8:70::1"}
LAST = "198.19.70.99"


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.settings["fec"] += [
            {"prefix": ["198.19.70.0/24", FAR[6]], "paths": net.paths(1001, "EL")}
        ]
        net.settings["label"] = [{"in": SWITCHED, "paths": net.paths(2001)}]
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def send_samples(net):
    """Each has a length of its own, by which it is known."""
    kinds = {
        "pushed": ("edge", FAR[4], []),
        "pushed6": ("edge", FAR[6], []),
        "customer": ("red", REMOTE[4], []),
        "switched": ("core", FAR[4], [SWITCHED, 7, 4242]),
        "dropped": ("core", REMOTE[6], [UNKNOWN, 7, SWITCHED]),
        "own": ("core", address("core", 1), [7, 4242]),
        "the kernel's": ("edge", address("edge", 1), []),
    }
    names = {}
    for number, (name, (port, to, labels)) in enumerate(kinds.items(), 1):
        packet = datagram(address(port, 2, 6 if ":" in to else 4), to, bytes(100 * number))
        net.send(port, packet, labels)
        names[14 + 4 * len(labels) + len(packet)] = name
    return names


def watch(net, **wanted):
    stream = answers(net.router.state_dir, "monitor", **wanted)
    assert next(stream) == {"packets": [], "missed": 0}
    return stream


def packets(stream):
    return (packet for answer in islice(stream, 300) for packet in answer["packets"])


def is_looking(router):
    return bool(json.loads(router.eldp("show", "maps", "monitored_until", "--json").stdout))


def test_each_packet_comes_with_its_port_stack_el_path_and_fate(net):
    stream = watch(net)
    names = send_samples(net)
    seen = {names[one["length"]]: one for one in islice(packets(stream), 6)}
    stream.close()
    keys = "dev", "verdict", "reason", "labels", "stack"
    el = seen["pushed"]["entropy_label"]
    assert {name: [seen[name][key] for key in keys] for name in seen if name != "pushed6"} == {
        "pushed": ["edge", "forward", None, [], [1001, 7, el]],
        "customer": ["red", "forward", None, [], [1000, REMOTE_LABELS["red"]]],
        "switched": ["core", "forward", None, [SWITCHED, 7, 4242], [2001, 7, 4242]],
        "dropped": ["core", "drop", "unknown_label", [UNKNOWN, 7, SWITCHED], None],
        "own": ["core", "kernel", None, [7, 4242], None],
    }
    assert [frame.labels for _, frame in net.seen(bytes(100))].count([1001, 7, el]) >= 1
    assert seen["switched"]["path"] == {"via": address("core", 2), "dev": "core", "labels": [2001]}
    assert (seen["switched"]["entropy_label"], seen["dropped"]["path"]) == (4242, None)


@pytest.mark.parametrize(
    ("wanted", "names"),
    [
        ({"drops": True}, {"dropped"}),
        ({"label": SWITCHED}, {"switched"}),  # and not an EL with that value
        ({"label": 1001}, {"pushed", "pushed6"}),
        ({"el": 4242}, {"switched", "own"}),
        ({"dev": "red"}, {"customer"}),
        ({"prefix": "198.19.70.0/23"}, {"pushed", "switched"}),
        ({"prefix": address("edge", 2, 6)}, {"pushed6"}),
        ({"prefix": "::/0", "dev": "core"}, {"dropped"}),
    ],
)
def test_a_filter_lets_its_packets_through_and_no_others(net, wanted, names):
    everything, stream = watch(net), watch(net, **wanted)
    by_length = send_samples(net)
    assert len(list(islice(packets(everything), 6))) == 6
    seen = [by_length[one["length"]] for one in islice(packets(stream), len(names))]
    assert sorted(seen) == sorted(names)
    assert next(stream) == {"packets": [], "missed": 0}


def test_what_is_over_the_rate_is_counted_as_missed_and_forwarded_all_the_same(net):
    stream, shown, missed = watch(net, rate=8), 0, 0
    for _ in range(200):
        net.send("core", datagram(REMOTE[4], FAR[4], b"flood"), [SWITCHED])
    for answer in islice(stream, 300):
        shown, missed = shown + len(answer["packets"]), answer["missed"]
        if shown + missed >= 200:
            break
    assert (shown + missed, 0 < shown < missed) == (200, True)
    wait_for(lambda: len(net.seen(b"flood")) == 200, "all of them to be forwarded")


def test_wireshark_reads_the_file(net, tmp_path):
    file = tmp_path / "seen.pcapng"
    command = net.router.eldp_command("monitor", "--dev", "core", "-c", 2, "-w", file)
    process = net.router.spawn(*command, stderr=subprocess.PIPE, text=True)
    assert process.stderr.readline() == "monitoring\n"
    send_samples(net)
    assert (process.communicate()[1], process.returncode) == ("2 shown, 0 missed\n", 0)
    names = "frame.interface_name", "mpls.label", "frame.comment", "frame.len", "frame.cap_len"
    rows = tshark.fields(file, "mpls", *names)
    assert sorted([" ".join(row[name]) for name in names] for row in rows) == [
        ["core", "2000 7 4242", "forward via 198.18.0.2 dev core [2001/7/4242]", "454", "256"],
        ["core", "2999 7 2000", "drop unknown_label", "574", "256"],
    ]


def test_bad_filters_and_one_monitor_too_many_are_refused(net):
    for wanted, text in (
        ({"dev": "cor"}, 'did you mean "core"'),
        ({"label": 1 << 20}, "label"),
        ({"prefix": "nowhere"}, "prefix"),
    ):
        with pytest.raises(ConfigError, match=text):
            watch(net, **wanted)
    wait_for(lambda: not is_looking(net.router), "the earlier monitors to end")
    streams = [watch(net) for _ in range(4)]
    with pytest.raises(EldpError, match="4 monitors are running"):
        watch(net)
    for stream in streams:
        stream.close()
    wait_for(lambda: not is_looking(net.router), "the monitors to end")


def test_it_follows_a_new_data_plane_and_leaves_nothing_behind_when_killed(net):
    command = net.router.eldp_command("monitor", "--prefix", LAST)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = net.router.spawn(*command, **pipes)
    assert process.stderr.readline() == "monitoring\n"
    net.router.reload(net.settings | {"node": net.settings["node"] | {"seed": 5}})
    assert is_looking(net.router)
    net.send("core", datagram(REMOTE[4], LAST), [UNKNOWN])
    assert process.stdout.readline().endswith(
        f" core [2999] {REMOTE[4]} > {LAST} protocol 17 length 51: drop unknown_label\n"
    )
    process.kill()
    wait_for(lambda: not is_looking(net.router), "the daemon to notice")

    stream = watch(net)
    net.router.stop(signal.SIGKILL)
    assert is_looking(net.router)
    wait_for(lambda: send_samples(net) and not is_looking(net.router), "the lease to end")
    with pytest.raises(EldpError, match="no daemon answers"):
        list(stream)
