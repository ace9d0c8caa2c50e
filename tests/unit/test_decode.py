"""`eldp decode`, on made-up captures and on public ones."""

import contextlib
import gzip
import io
import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.audit.audit import audit
from eldp.audit.capture_file import NotACapture
from eldp.model.labels import ELI, StackEntry, encode_stack
from eldp.model.packet import UDP, ip_packet, udp_datagram
from tests.support import tshark
from tests.support.bgp import damaged, elc_v3
from tests.support.captures import (
    PACKET,
    A,
    B,
    bgp_route,
    ethernet,
    five_protocols,
    pcap,
    pcapng,
    segment,
)

BMP = "signalling/netgauze-bmp-peers-with-different-caps.pcap"


def decoded(data):
    return audit(io.BufferedReader(io.BytesIO(data))).as_json()


def said(data):
    keys = "protocol", "subject", "elc", "erld", "msd"
    return [tuple(row[key] for key in keys) for row in decoded(data)["advertisements"]]


def test_elc_erld_and_msd_are_listed_for_all_five_protocols():
    assert said(pcap(five_protocols())) == [
        ("ldp", "198.19.0.1/32", True, None, None),
        ("isis", "node a", None, 10, 12),
        ("isis", "198.19.0.1/32", True, None, None),
        ("rsvp", "Path 198.19.0.1 > 198.19.0.2 tunnel 7", False, None, None),
        ("rsvp", "Resv 198.19.0.1 > 198.19.0.2 tunnel 7", True, None, None),
        ("bgp", "198.18.1.0/24", True, None, None),
        ("bgp", "198.18.2.0/24", False, None, None),
        ("bgp-ls", "node a", None, 10, 12),
        ("bgp-ls", "198.18.1.0/30", False, None, None),
        ("bgp-ls", "198.19.0.1/32", True, None, None),
        ("bgp-ls", "2001:db8::1/128", True, None, None),
        ("bgp-ls", "node", None, None, None),
        ("bgp-ls", "link to 0000.0000.0002", None, None, 6),
    ]


def test_stacks_are_grouped_whatever_their_els_and_faults_are_named():
    top, eli = StackEntry(16009), StackEntry(ELI)
    frames = [
        ethernet(PACKET, top, eli, StackEntry(el, ttl=0), StackEntry(24)) for el in (99, 99, 98)
    ]
    frames += [ethernet(PACKET, eli, StackEntry(3, ttl=64)), ethernet(PACKET, top, eli)]
    frames.append(frames[0][:20])
    assert [tuple(row.values()) for row in decoded(pcap(frames))["stacks"]] == [
        (1, [16009, "EL", 24], 3, 2, 3, None),
        (4, ["EL"], 1, 1, 2, "an EL is a reserved label; an EL's TTL is not 0"),
        (5, [16009, 7], 1, 0, None, "an ELI ends the stack"),
        (6, [16009], 1, 0, None, "cut off"),
    ]


def test_a_stack_without_end_is_read_to_a_bounded_depth():
    (row,) = decoded(pcap([bytes(1 << 20)], link_type=219))["stacks"]
    assert (len(row["labels"]), row["note"]) == (64, "cut off")


@pytest.mark.parametrize("order", "<>")
def test_every_container_gives_the_same_report(order):
    frames = five_protocols()
    files = pcap(frames, order=order), pcapng(frames, order=order), gzip.compress(pcapng(frames))
    assert [decoded(file) for file in files] == [decoded(pcap(frames))] * 3


def test_a_stack_is_found_behind_each_link_type_and_tunnel():
    mpls = encode_stack([StackEntry(16)]) + PACKET
    frames = {
        9: bytes.fromhex("ff030281") + mpls,
        104: bytes.fromhex("0f008847") + mpls,
        113: bytes(14) + b"\x88\x47" + mpls,
        276: b"\x88\x47" + bytes(18) + mpls,
        101: ip_packet(A, B, 47, bytes.fromhex("20008847 00000001") + mpls),
        0: bytes(4) + ip_packet(A, B, UDP, udp_datagram(A, B, 9, 6635, mpls)),
        147: mpls,
    }
    report = decoded(pcapng(frames.values(), list(frames)))
    assert [(row["labels"], row["packets"]) for row in report["stacks"]] == [([16], 6)]
    assert [row["problem"] for row in report["problems"]] == ["link type 147 is not read"]


STREAM = b"".join(bgp_route(number, elc_v3(A)) for number in range(5))


@given(st.integers(1, 2**32), st.permutations(range(40, len(STREAM), 40)))
def test_segments_may_be_reordered_repeated_and_overlapping(start, offsets):
    frames = [segment(179, STREAM[n : n + 50], start + n) for n in (0, *offsets, *offsets)]
    assert [row["seen"] for row in decoded(pcap(frames))["advertisements"]] == [1] * 5


def test_reading_goes_on_after_a_lost_segment():
    capture = pcap([segment(179, STREAM[:70]), segment(179, STREAM[100:], 100)])
    assert [subject[7] for _, subject, *_ in said(capture)] == ["0", "2", "3", "4"]
    assert "lacks part" in decoded(capture)["problems"][0]["problem"]


@pytest.mark.parametrize("kept", [54, 60, 120])
def test_a_segment_that_the_snap_length_has_cut_is_a_problem(kept):
    problems = decoded(pcap([segment(179, STREAM)[:kept]]))["problems"]
    assert "snap length" in problems[0]["problem"]


def test_a_last_message_without_its_end_is_a_problem():
    (problem,) = decoded(pcap([segment(179, STREAM[:-3])]))["problems"]
    assert "lacks the end of the last message" in problem["problem"]


def test_what_comes_before_the_end_of_a_cut_off_file_is_reported():
    for container in (pcap, pcapng):
        report = decoded(container(five_protocols())[:-5])
        assert len(report["advertisements"]) == 13
        assert [(row["frame"], row["protocol"]) for row in report["problems"]] == [(6, "file")]


@given(st.sampled_from([pcap, pcapng]), st.data())
def test_no_damage_to_a_file_or_its_frames_raises_anything_else(container, data):
    frames = [data.draw(damaged(each)) for each in five_protocols()]
    assert decoded(container(frames))["frames"] == len(frames)
    with contextlib.suppress(NotACapture):
        decoded(data.draw(damaged(container(frames))))


def test_the_command_prints_tables_or_json_and_loads_neither_bcc_nor_pyroute2(tmp_path):
    def run(*argv, **options):
        command = [sys.executable, *argv]
        return subprocess.run(command, capture_output=True, **options)

    (file := tmp_path / "all.pcap").write_bytes(pcap(five_protocols()))
    tables = run("-X", "importtime", "-m", "eldp", "decode", file, text=True)
    assert "16 EL" in tables.stdout and "attribute 28 is deprecated" in tables.stdout
    assert not any(name in tables.stderr for name in ("bcc", "pyroute2", "eldp.datapath"))
    piped = run("-m", "eldp", "decode", "--json", "-", input=file.read_bytes())
    assert json.loads(piped.stdout) == decoded(file.read_bytes())
    refused = run("-m", "eldp", "decode", __file__, text=True)
    assert refused.returncode == 2 and f"{__file__}: not a pcap or pcapng" in refused.stderr


def test_a_real_routers_attribute_39_grants_elc_only_once_the_next_hops_agree(captures):
    def claims(data):
        rows = (row for row in decoded(data)["advertisements"] if row["note"] or row["elc"])
        return [(row["frame"], row["subject"], row["elc"]) for row in rows]

    data = (captures / BMP).read_bytes()
    prefixes = "198.51.100.0/31", "198.51.100.64/31", "203.0.113.19/32"
    assert claims(data) == [(5, prefix, False) for prefix in prefixes]
    for stated in ("198.51.100.1", "198.51.100.65"):
        data = data.replace(elc_v3(stated)[1:], elc_v3("203.0.113.22")[1:])
    assert claims(data) == [(5, prefix, True) for prefix in prefixes]


def test_stacks_in_public_captures_are_those_that_tshark_sees(captures, tmp_path):
    merged = tmp_path / "merged.pcapng"
    subprocess.run(["mergecap", "-a", "-w", merged, *(captures / "mpls").iterdir()], check=True)
    theirs = tshark.fields(merged, "mpls", "mpls.label")
    report = decoded(merged.read_bytes())
    ours = [row["labels"] for row in report["stacks"] for _ in range(row["packets"])]
    assert sorted(ours) == sorted([int(n) for n in row["mpls.label"]] for row in theirs)


@pytest.mark.parametrize(
    ("name", "subject", "labels"),
    [
        ("tcpdump-bgp-lu-multiple-labels.pcap", "30.1.1.1/32", [100, 101, 102, 103]),
        ("tcpdump-bgp-aigp.pcap", "172.16.21.4/32", [300096]),
        ("tcpdump-ldp-common-session.pcap", "192.168.0.2/32", [3]),
        ("tcpdump-isis_sr.pcapng", "7.7.7.1/32", []),
        ("tcpdump-isis_cap_tlv.pcap", "node vmx-18-r1", []),
    ],
)
def test_other_vendors_signalling_is_read(captures, name, subject, labels):
    report = decoded((captures / "signalling" / name).read_bytes())
    assert (subject, labels) in [
        (row["subject"], row["labels"]) for row in report["advertisements"]
    ]
    assert not report["problems"]
