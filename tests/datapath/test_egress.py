"""Popping (RFC 6790 section 4.1)."""

import pytest

from eldp.model.labels import ELI, StackEntry
from eldp.model.route import Action, Route, Source
from eldp.rib.rib import Update
from tests.support.datapath import CORES, FECS, Box, fec, path, spread
from tests.support.frames import frame, ip, pair

TL = StackEntry(16, ttl=10)
STACKS = {
    "tl-pair": (TL, *pair(99)),
    "pair": pair(99, ttl=10),
    "tl": (TL,),
    "null4": (StackEntry(0, ttl=10),),
    "null6-pair": (StackEntry(2, ttl=10), *pair(99)),
    "nested": (TL, *pair(99), 16, *pair(99), 0, *pair(98), *pair(97)),
    "el-that-is-a-label-here": (TL, *pair(20)),
}


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("name", STACKS)
def test_4_1_pops_with_or_without_pairs_down_to_the_ip_packet(box, name, version):
    box.routes(labels={16: None, 20: spread(21)})
    sent = frame(*STACKS[name], ip(version))
    assert box.run(sent) == ("kernel", frame(ip(version, ttl=10)).encode())
    out = box.plain_route(*FECS).out(sent)
    assert out.encode()[12:] == frame(ip(version, ttl=9)).encode()[12:]


@pytest.mark.parametrize("el_ttl", [0, 1, 255])
def test_4_1_the_els_ttl_is_ignored(box, el_ttl):
    box.plain_route(*FECS)
    assert box.out(frame(*pair(99, ttl=10, el_ttl=el_ttl), ip())).ip.ttl == 9


@pytest.mark.parametrize("above", [(), (16,), pair(99)])
def test_4_1_an_eli_at_the_bottom_is_dropped(box, above):
    box.routes(labels={16: None}).plain_route(*FECS)
    assert box.fate(frame(*above, ELI, ip())) == "eli_at_bottom"


def test_4_3_a_router_that_is_not_capable_drops_an_eli_on_top():
    box = Box(labels={16: None, 20: spread(21)}, elc=False).plain_route(*FECS)
    assert box.fate(frame(*pair(99), ip())) == "eli_not_capable"
    assert box.fate(frame(16, *pair(99), ip())) == "eli_not_capable"
    assert box.fate(frame(16, ip())) == box.fate(frame(20, *pair(99), ip())) == "forward"


def test_4_1_goes_on_with_the_next_label_in_the_same_pass(box):
    box.routes(labels={16: None, 20: [path(0, 21)]})
    assert box.out(frame(TL, *pair(99), 20, ip())).stack == (StackEntry(21, 0, True, 9),)


def test_rfc8660_2_10_1_an_lsp_that_cannot_go_on_carries_only_ip_further(box):
    box.routes(labels={16: None, 20: spread(21)}).plain_route(*FECS)
    box.announce(Source.ISIS, Update(labels={30: Route(action=Action.POP_TO_IP)}))
    broken = StackEntry(30, ttl=10)
    for stack in ((broken,), (broken, *pair(99)), (TL, *pair(98), broken, *pair(99))):
        assert box.out(frame(*stack, ip())).encode()[12:] == frame(ip(ttl=9)).encode()[12:]
    for below in ((20,), (16,), (16, 20), (*pair(99), 20), (ELI,)):
        assert box.fate(frame(broken, *below, ip())) == "not_ip"
    box.announce(Source.ISIS, Update(labels={30: None}))


def test_a_popped_el_still_chooses_the_path(box):
    box.routes([fec(spread(30, "EL"), "198.18.5.0/24")], {16: None, 20: spread(21)})
    box.plain_route(*FECS, devs=CORES)
    for el in range(100, 140):
        reference = box.way(frame(20, *pair(el), ip()))
        assert box.way(frame(16, *pair(el), 20, ip(sport=el))) == reference
        assert box.way(frame(*pair(el), ip(sport=el))) == reference
        assert box.way(frame(*pair(el), ip(dst="198.18.5.1"))) == reference
        assert box.el(frame(*pair(el), ip(dst="198.18.5.1"))) == el


def test_the_pipe_model_decrements_the_packets_own_ttl():
    box = Box(labels={16: None}, ttl="pipe", dscp_to_tc={46: 7, 8: 0})
    assert box.run(frame(TL, *pair(99), ip(ttl=33))).frame.ip.ttl == 33
    assert box.plain_route(*FECS).out(frame(TL, *pair(99), ip(ttl=33))).ip.ttl == 32
    assert box.fate(frame(TL, *pair(99), ip(ttl=1))) == "ttl_expired"


def test_a_last_ttl_reaches_this_host_but_goes_no_further(box):
    sent = frame(*pair(99, ttl=1), ip())
    assert box.fate(sent) == "kernel"
    assert box.plain_route(*FECS).fate(sent) == "ttl_expired"


def test_what_is_left_must_be_ip(box):
    box.routes(labels={16: None}).plain_route(*FECS)
    assert box.fate(frame(16, bytes(60))) == "not_ip"
    assert box.fate(frame(16, b"")) == box.fate(frame(16, ip()[:-1])) == "truncated"
    assert box.fate(frame(*[16] * 40, ip())) == "stack_too_deep"


def test_probes_go_to_the_daemon_and_never_to_an_edge(box):
    box.routes(labels={16: None, 20: [{"via": "198.18.200.2", "dev": "ce0"}]})
    box.plain_route("0.0.0.0/0", "::/0")
    for top in (16, 20):
        assert box.fate(frame(top, ip(dst="127.0.0.1", dport=3503, ttl=1))) == "echo"
        assert box.fate(frame(top, ip(6, dst="::ffff:127.0.0.9", dport=3784, ttl=1))) == "bfd"
