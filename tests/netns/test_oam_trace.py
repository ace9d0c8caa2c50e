"""`eldp ping` and `eldp trace` across three stages of two links each."""

import json
import re
from copy import deepcopy

import pytest

from eldp.lab import Lab, wait_for
from eldp.lab.stages import FIRST_LABEL, Stages, silently_dropping
from eldp.model.packet import Frame
from eldp.oam.datagram import Datagram
from tests.support import tshark
from tests.support.oam import PATIENT, stack_of

SHORT = 1.5
"""A time-out that is going to run out. Each probe that should be answered gets two of them."""


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        stages = Stages(lab)
        stages.start()
        trace(stages)  # every router loads the program that it asks
        yield stages
        assert not [router.log for router in stages.routers if "Traceback" in router.log]


def trace(net, prefix=None, timeout=PATIENT):
    return net.ingress.request("trace", prefix=prefix or net.prefix, timeout=timeout)


def hops_of(paths):
    return sorted((path["hops"] for path in paths), key=str)


def counters(net):
    return {
        row["via"]: row["packets"] for router in net.routers[1:-1] for row in router.show("paths")
    }


@pytest.fixture
def reconfigure(net):
    """Reloads a router with changed settings, for one test."""
    changed = []

    def reload(router, change):
        change(settings := deepcopy(net.settings[router]))
        changed.append(router)
        router.reload(settings)

    yield reload
    for router in changed:
        router.reload(net.settings[router])


@pytest.mark.parametrize("version", [4, 6])
def test_trace_finds_exactly_the_8_paths_and_data_with_each_el_takes_its_path(net, version):
    result = trace(net, net.prefix if version == 4 else net.prefix6)
    assert hops_of(result["paths"]) == sorted(net.paths)
    assert (result["probes"], result["untested"]) == (2 + 4 + 8, [])
    data = Datagram(net.sender.address, net.receiver.address, 9, 9, b"data").encode()
    for path in result["paths"]:
        assert path["ok"] and path["pinned"]
        el, (first, *rest) = path["entropy_label"], path["hops"]
        ping = net.ingress.request("ping", prefix=net.prefix, entropy_label=el, timeout=PATIENT)
        assert (ping["ok"], ping["hops"]) == (True, [first])
        near, far = next(link for link in net.links[0] if str(link[1].address) == first)
        frame = Frame(far.mac, near.mac, stack_of(FIRST_LABEL + 1, 7, el, ttl=64), data).encode()
        expected = {via: count + 10 * (via in rest) for via, count in counters(net).items()}
        net.ingress.inject(near.dev, *[frame] * 10)
        wait_for(lambda expected=expected: counters(net) == expected, "the counters")


def test_the_commands_print_what_users_expect_and_no_probe_reaches_the_edge(net):
    with net.receiver.capture() as edge:
        ping = net.ingress.eldp("ping", net.receiver.address, "-c2", "-i0", "-W20", "--el", 300)
        tree = net.ingress.eldp("trace", net.prefix, "-W20").stdout
    assert re.search(r"bytes from 198.19.0.4: seq=2 el=300 via=\S+ time=[\d.]+ ms", ping.stdout)
    assert "2 packets transmitted, 2 received, 0% packet loss" in ping.stdout
    assert len(re.findall(r"─ .* router 198.19.0.4 .* EL \d+  ok\n", tree)) == 8
    assert "8 paths: 8 ok, 0 broken" in tree
    assert not [frame for frame in edge.frames() if frame.ip and Datagram.of(frame.ip)]
    for arguments, status, message in (
        (["198.19.9.9"], 1, "no LSP to 198.19.9.9/32"),
        (["nonsense"], 2, "not a prefix"),
        ([net.prefix, "-c1", "-W20", "--ttl", 1], 1, "From 198.19.0.2: seq=1"),
        ([net.prefix, "-c1", "--size", 1500], 1, "too big"),
    ):
        result = net.ingress.eldp("ping", *arguments, check=False)
        assert result.returncode == status
        assert message in result.stdout + result.stderr


@pytest.mark.parametrize("entropy", [True, False])
def test_rfc8029_4_3_tshark_reads_the_requests(net, reconfigure, tmp_path, entropy):
    reconfigure(net.ingress, lambda settings: settings["fec"][0].update(entropy=entropy))
    with net.links[0][0][0].capture() as capture:
        el = trace(net)["paths"][0]["entropy_label"]
        trace(net, net.prefix6)
        if entropy:
            net.ingress.request(
                "ping", prefix=net.prefix, entropy_label=el, size=1000, timeout=PATIENT
            )
    file, requests = capture.save(tmp_path / "trace.pcap"), "mpls_echo.msg_type == 1"
    v4 = "ip.dst == 127.0.0.0/8 && ip.ttl == 1 && ip.opt.ra == 0"
    v6 = "ipv6.dst == ::ffff:127.0.0.0/104 && ipv6.hlim == 1 && ipv6.opt.router_alert == 69"
    for header, count, fec in ((v4, 7 + entropy, "14"), (v6, 7, "15")):
        rows = tshark.fields(file, f"{requests} && {header}", "mpls_echo.tlv.fec.type")
        assert [row["mpls_echo.tlv.fec.type"][0] for row in rows] == [fec] * count
    assert len(tshark.fields(file, f"{requests} && ip.len == 1000", "frame.number")) == entropy
    # tshark 4.0 loses its place after a Nil FEC, so stacks with one are held against RFC 8012.
    # Under a label, 4.4 finds a hop-by-hop header misplaced even where it comes first.
    stumbles = "mpls_echo.tlv.fec.type == 16 || (ipv6.hopopts.not_first && ipv6.nxt == 0)"
    assert tshark.malformed(file, f"mpls-echo && !({stumbles})") == []
    for frame in capture.labelled() if entropy else ():
        message = Datagram.of(frame.ip).payload
        end = 36 + int.from_bytes(message[34:36])
        pair = f"0010 0004 00007000  0021 0004 {frame.labels[2]:05x}000"
        assert message[end - 16 : end] == bytes.fromhex(pair)


def test_trace_names_a_link_that_drops_silently(net):
    near, far = net.links[1][1]
    with silently_dropping(near):
        result = net.ingress.eldp("trace", net.prefix, "-W", SHORT, "--json", check=False)
        paths = json.loads(result.stdout)["paths"]
        broken = [path for path in paths if not path["ok"]]
        el = broken[0]["entropy_label"]
        ping = net.ingress.eldp("ping", net.prefix, "-c1", "-W0.2", "-e", el, check=False)
    assert (result.returncode, ping.returncode) == (1, 1)
    assert "100% packet loss" in ping.stdout
    fault = {"from": str(net.ids[1]), "to": str(far.address), "problem": "no reply"}
    assert [path["fault"] for path in broken] == [fault] * 2
    sound = [hops for hops in net.paths if str(far.address) not in hops]
    assert hops_of(path for path in paths if path["ok"]) == sorted(sound)


def test_trace_names_a_router_that_has_lost_its_label(net, reconfigure):
    reconfigure(net.routers[2], lambda settings: settings.pop("label"))
    result = net.ingress.eldp("trace", net.prefix, "-W20", check=False)
    assert result.returncode == 1
    assert f"Broken at router {net.ids[2]}: no label entry." in result.stdout


def test_rfc8029_4_8_trace_goes_on_past_a_router_that_does_not_answer(net, reconfigure):
    reconfigure(net.routers[1], lambda settings: settings.update(oam={"respond": False}))
    paths = trace(net, timeout=SHORT)["paths"]
    assert hops_of(path for path in paths if path["ok"]) == sorted(net.paths)
    assert {path["routers"][0] for path in paths} == {None}


def test_a_path_with_a_small_weight_is_found(net, reconfigure):
    reconfigure(net.routers[1], lambda settings: settings["label"][0]["paths"][0].update(weight=50))
    assert hops_of(path for path in trace(net)["paths"] if path["ok"]) == sorted(net.paths)


def test_the_els_of_a_sliced_route_carry_its_slice(net, reconfigure):
    def put_in_slice(settings):
        settings.update(slicing={"slid_bits": 4, "spi_bit": 0}, slice=[{"id": 3, "name": "video"}])
        settings["fec"][0]["slice"] = 3

    reconfigure(net.ingress, put_in_slice)
    with net.links[1][0][0].capture() as capture:
        paths = trace(net)["paths"]
    assert hops_of(path for path in paths if path["ok"]) == sorted(net.paths)
    assert {path["entropy_label"] >> 16 for path in paths} == {3}
    assert {(f.stack[2].label >> 16, f.stack[2].ttl) for f in capture.labelled()} == {(3, 0x80)}


def test_an_lsp_without_els_is_traced_by_addresses(net, reconfigure):
    reconfigure(net.ingress, lambda settings: settings["fec"][0].update(entropy=False))
    paths = trace(net)["paths"]
    assert hops_of(paths) == sorted(net.paths)
    assert {(p["ok"], p["entropy_label"], p["pinned"]) for p in paths} == {(True, None, False)}


def test_a_fault_on_the_way_back_is_not_taken_for_one_on_the_lsp(net):
    with net.links[0][0][0].capture() as capture:
        trace(net)
    port = Datagram.of(capture.labelled()[0].ip).source_port
    chain = f"chain c {{ type filter hook input priority 0; udp dport {port} drop; }}"
    net.ingress.run("nft", f"table ip way_back {{ {chain}; }}")
    try:
        paths = trace(net, timeout=2 * SHORT)["paths"]
    finally:
        net.ingress.run("nft", "delete table ip way_back")
    assert hops_of(path for path in paths if path["ok"]) == sorted(net.paths)
