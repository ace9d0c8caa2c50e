"""What RFC 1812 says a router must not forward, by its sections."""

import pytest

from tests.support.datapath import Box, fec, path
from tests.support.frames import frame, ip, pair

EVERYTHING = ["0.0.0.0/0", "::/0"]
SECTIONS = {"vrf": {"name": "blue", "interfaces": "ce1", "label": 24001}}
ROWS = [fec([path(0, 1000)], EVERYTHING), fec([path(0, 1000, 25001)], vrf="blue")]
either_table = pytest.mark.parametrize(
    ("port", "refused"), [("ce0", "kernel"), ("ce1", "no_route")], ids=["global", "vrf"]
)


@pytest.fixture(scope="module")
def router():
    return Box(ROWS, sections=SECTIONS).plain_route("198.18.5.0/24")


@pytest.mark.parametrize("port", ["ce0", "ce1"])
def test_5_2_2_a_damaged_header_is_discarded(router, port):
    router.receive_on(port)
    sound = ip()
    for at, wrong in ((0, 0x55), (0, 0x44), (3, 19), (10, sound[10] ^ 1)):
        damaged = sound[:at] + bytes([wrong]) + sound[at + 1 :]
        assert router.fate(frame(damaged, ethertype=0x0800)) == "bad_ip_header"
    assert router.fate(frame(sound[:-1])) == router.fate(frame(ip(6)[:-1])) == "truncated"


@pytest.mark.parametrize(("port", "refused"), [("ce0", "kernel"), ("ce1", "stray")])
def test_5_3_4_a_link_layer_broadcast_is_not_forwarded(router, port, refused):
    router.receive_on(port)
    for group in ("ffffffffffff", "01005e000001", "333300000001"):
        for version in (4, 6):
            assert router.fate(frame(ip(version), destination=bytes.fromhex(group))) == refused


@either_table
def test_5_3_7_martians_are_not_forwarded(router, port, refused):
    router.receive_on(port)
    for odd in ("0.0.0.1", "169.254.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255"):
        assert router.fate(frame(ip(src=odd))) == router.fate(frame(ip(dst=odd))) == refused
    for odd in ("::", "::1", "fe80::1", "ff02::1"):
        assert router.fate(frame(ip(6, src=odd))) == router.fate(frame(ip(6, dst=odd))) == refused
    assert router.fate(frame(ip(src="127.0.0.1"))) == refused
    assert router.fate(frame(ip(6, src="::ffff:198.18.0.1"))) == "forward"


def test_5_3_13_options_are_the_kernels_where_the_lsp_ends(router):
    router.receive_on("core0")
    record_route = bytes((7, 7, 4, 0, 0, 0, 0, 0))
    assert router.fate(frame(*pair(99), ip(dst="198.18.5.1"))) == "forward"
    assert router.fate(frame(*pair(99), ip(dst="198.18.5.1", options=record_route))) == "kernel"
    assert router.fate(frame(ip(options=record_route))) == "forward"
