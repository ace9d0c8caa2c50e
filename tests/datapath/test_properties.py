"""Random stacks and cut-off packets, against a plain model and against the tracing copy."""

import random
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import checksum
from tests.fuzz import FINDINGS
from tests.support.datapath import path
from tests.support.frames import frame, ip, pair
from tests.support.mutation import (
    LABELS,
    PENULTIMATE,
    POPPED,
    PUSHED,
    SWAPPED,
    check_frame,
    mutated_frames,
    ordinary,
)

entries = st.builds(
    StackEntry,
    st.sampled_from([0, 2, 4, ELI, ELI, POPPED, SWAPPED, PUSHED, PENULTIMATE, 99, 500_000]),
    st.integers(0, 7),
    st.just(False),
    st.sampled_from([0, 1, 2, 64, 255]),
)


@pytest.fixture(scope="module")
def router():
    return ordinary()


def expected(labels, ttl):
    """The labels that leave, or why none do."""
    while labels and labels[0] in (0, 2, POPPED, ELI):
        if labels == [ELI]:
            return "eli_at_bottom"
        labels = labels[2:] if labels[0] == ELI else labels[1:]
    if labels and labels[0] < 16:
        return "reserved_label"
    if labels and labels[0] in LABELS and ELI in labels and labels.index(ELI) == len(labels) - 1:
        return "eli_at_bottom"
    if ttl <= 1:
        return "ttl_expired"
    if not labels:
        return []
    replacements = {SWAPPED: [27], PUSHED: [28, 29], PENULTIMATE: []}
    return replacements[labels[0]] + labels[1:] if labels[0] in replacements else "unknown_label"


@given(
    st.lists(st.lists(entries, min_size=1, max_size=20), min_size=10, max_size=10),
    st.sampled_from([4, 6]),
)
def test_any_stack_gets_what_the_rules_say(router, stacks, version):
    for stack in stacks:
        sent = frame(*stack, ip(version))
        wanted = expected(sent.labels, stack[0].ttl)
        if isinstance(wanted, str):
            assert router.fate(sent) == wanted
            continue
        out = router.out(sent)
        assert out.labels == wanted
        assert (out.stack[0].ttl if wanted else out.ip.ttl) == stack[0].ttl - 1
        assert out.payload == (ip(version) if wanted else ip(version, ttl=stack[0].ttl - 1))


@pytest.mark.parametrize(
    "whole",
    [
        frame(ip(dst="198.18.5.1", options=b"\1" * 8)),
        frame(ip(6, dst="2001:db8:5::1")),
        frame(POPPED, *pair(99), ip()),
        frame(*pair(99), ip(6)),
    ],
    ids=["ipv4", "ipv6", "egress", "egress6"],
)
def test_a_packet_cut_off_anywhere_is_dropped_and_counted(router, whole):
    data = whole.encode()
    assert router.fate(data) == "forward"
    assert {router.fate(data[:length]) for length in range(14, len(data))} == {"truncated"}


def test_mutated_frames_are_accounted_for_and_in_line_and_out_of_line_agree(router):
    verdicts = {check_frame(router, data) for data in mutated_frames(random.Random(1), 3000)}
    verdicts |= {check_frame(router, file.read_bytes()) for file in FINDINGS.glob("frames/*")}
    assert {"forward", "kernel", "truncated", "bad_ip_header", "unknown_label"} <= verdicts


@pytest.mark.parametrize(
    "stacks",
    [
        [("EL",), ("EL", 30), (30, 31), (30, 31, 32, "EL")],
        [(30,), (30, "EL", 31, "EL"), range(30, 36), (30, 31, 32, "EL", 33)],
    ],
)
def test_in_line_and_out_of_line_agree_at_any_depth(stacks):
    router = ordinary([path(n, *stack) for n, stack in enumerate(stacks)])
    for version, destination in ((4, "198.18.5.1"), (6, "2001:db8:5::1")):
        frames = [frame(ip(version, dst=destination, sport=n, size=n % 9)) for n in range(60)]
        assert {check_frame(router, each.encode()) for each in frames} == {"forward"}
    assert sum(load.by_flow > 0 for load in router.loads().by_path.values()) == 4


@pytest.mark.parametrize("stack", [(), *((StackEntry(POPPED, ttl=n), *pair(99)) for n in (2, 255))])
def test_rfc1624_a_new_ttl_leaves_a_sound_checksum_wherever_it_carries(router, stack):
    packet = bytearray(ip(dst="198.18.9.1" if stack else "198.18.5.1"))
    for old in product((0, 1, 0x3F, 0x40, 0xBE, 0xBF, 0xC0, 0xFE, 0xFF), (0, 1, 0xFE, 0xFF)):
        packet[4:6], packet[10:12] = bytes(2), bytes(old)
        packet[4:6] = checksum(bytes(packet[:20]))  # the id that makes this checksum right
        sent = frame(*stack, bytes(packet))
        assert check_frame(router, sent.encode()) == "forward"
        header = router.out(sent).ip.header
        assert header[10:12] == checksum(header[:10] + bytes(2) + header[12:])


def test_in_line_and_out_of_line_agree_in_the_pipe_model():
    paths = [path(0, 30), path(1, 30, "EL"), path(2, *range(30, 37)), path(3)]
    router = ordinary(paths, ttl="pipe", dscp_to_tc={46: 7, 8: 0})
    assert "forward" in {
        check_frame(router, data) for data in mutated_frames(random.Random(2), 1500)
    }
