"""What is done about a faulty UPDATE, and about what an UPDATE brings that eldp does not use."""

import pytest

from eldp.signalling.bgp import nlri
from eldp.signalling.bgp.as_path import Segment
from eldp.signalling.bgp.attributes import Attributes, Raw
from eldp.signalling.bgp.messages import BgpError, Family, Fault
from eldp.signalling.bgp.nlri import Dialect, tlv
from eldp.signalling.bgp.update import Announcement, Update
from tests.support.bgp import MANDATORY, attribute, labelled_update, plain_update
from tests.support.bgp_router import FAR, LABELED, PREFIX, Router

ROUTE = nlri.encode_nlri(PREFIX, (16,))
REACH = attribute(14, bytes.fromhex("00010404") + FAR.packed + b"\0" + ROUTE, 0x80)
UNREACH = attribute(15, LABELED.packed + ROUTE, 0x80)
OVERRUN = bytes.fromhex("c008f0 00000000")
BAD_MED = attribute(4, b"\0", 0x80)
OLD = Dialect(four_byte_as=False)


def update(listed):
    return bytes(2) + len(listed).to_bytes(2) + listed


def refusal(body):
    with pytest.raises(BgpError) as caught:
        Update.decode(body, Dialect())
    return caught.value.notification


def attributes(extra=b"", dialect=OLD, mandatory=MANDATORY):
    body = labelled_update(str(PREFIX), 16, FAR, extra, mandatory)
    return Update.decode(body, dialect).announced[0].attributes


@pytest.mark.parametrize(
    "listed",
    [
        MANDATORY + OVERRUN + REACH,
        MANDATORY + REACH[:-1],
        REACH + MANDATORY + UNREACH[:-1],
        MANDATORY + attribute(4, REACH, 0x80),
        UNREACH + BAD_MED,
        REACH + MANDATORY + REACH,
    ],
    ids=["hidden", "cut short", "withdrawal cut short", "swallowed", "no route", "repeated"],
)
def test_rfc7606_5_2_the_session_is_reset_where_routes_may_be_hidden(listed):
    assert refusal(update(listed))[:2] == Fault.MALFORMED_ATTRIBUTE_LIST.value


@pytest.mark.parametrize(
    "broken",
    [
        b"\xc0" + REACH[1:],
        b"\x40" + UNREACH[1:],
        attribute(15, b"\0\1", 0x80),
        attribute(14, bytes.fromhex("00090900"), 0x80),
        attribute(14, REACH[3:-1], 0x80),
        attribute(15, LABELED.packed + bytes.fromhex("39 000101 c612090000"), 0x80),
        attribute(14, LABELED.packed + b"\0\0" + ROUTE, 0x80),
        attribute(14, LABELED.packed + b"\x10" + bytes(17) + ROUTE, 0x80),
        attribute(14, Family.IPV6_UNICAST.packed + b"\4" + FAR.packed + b"\0\0", 0x80),
    ],
)
def test_rfc4760_7_a_broken_multiprotocol_attribute_resets_the_session_and_is_quoted(broken):
    assert refusal(update(broken + MANDATORY)) == (*Fault.OPTIONAL_ATTRIBUTE_ERROR.value, broken)


def test_rfc7606_5_3_broken_plain_nlri_reset_the_session():
    for body in (plain_update(str(PREFIX), FAR)[:-1], bytes.fromhex("0006 21c612090000 0000")):
        assert refusal(body)[:2] == Fault.INVALID_NETWORK_FIELD.value


def test_rfc4271_6_3_an_unknown_well_known_attribute_is_quoted():
    unknown = attribute(99, b"x", 0x40)
    assert refusal(update(REACH + MANDATORY + unknown)) == (3, 2, unknown)


def test_rfc7606_4_routes_that_can_still_be_found_are_withdrawn():
    for body in (update(REACH + MANDATORY + OVERRUN), plain_update(str(PREFIX), FAR, OVERRUN)):
        assert [keys for _, keys in Update.decode(body, Dialect()).withdrawn] == [(PREFIX,)]


@pytest.mark.parametrize("listed", [MANDATORY, MANDATORY[:4], attribute(7, b"x")])
def test_rfc4271_6_3_attributes_without_routes_are_no_fault(listed):
    assert not Update.decode(update(listed), Dialect()).fatal


@pytest.mark.parametrize(
    "listed",
    [
        MANDATORY + attribute(16, bytes(9)),
        MANDATORY + attribute(16),
        MANDATORY + attribute(16, bytes(8), 0x40),
        MANDATORY + attribute(25, bytes(8)),
        MANDATORY + attribute(32, bytes(8)),
        MANDATORY[:4] + attribute(2, bytes.fromhex("0201 00000000"), 0x40),
        MANDATORY[:4] + attribute(2, bytes.fromhex("0301 00000001"), 0x40),
    ],
)
def test_rfc7606_7_broken_communities_and_paths_withdraw_the_route(listed):
    assert Update.decode(update(REACH + listed), Dialect()).withdrawn == ((LABELED, (PREFIX,)),)


def test_rfc7606_7_what_only_an_internal_neighbour_may_send_is_discarded_from_an_external_one():
    extra = attribute(5, b"x", 0x40) + attribute(9, b"x", 0x80) + attribute(10, bytes(4), 0x80)
    assert attributes(extra, Dialect(external=True)) == Attributes()


def test_rfc4271_5_the_partial_bit_stays_set_and_unknown_attributes_gain_it():
    wire = attributes(attribute(8, bytes(4), 0xE0) + attribute(16, bytes(8))).to_wire(Dialect())
    assert {Raw(8, 0xE0, bytes(4)), Raw(16, 0xE0, bytes(8))} < set(wire)


@pytest.mark.parametrize(
    ("extra", "last"),
    [
        (b"", 70_000),
        (attribute(7, bytes.fromhex("0009") + FAR.packed), 70_000),
        (attribute(7, bytes.fromhex("5ba0") + FAR.packed) + attribute(18, b"\1" * 8), 70_000),
        (attribute(7, bytes.fromhex("0009") + FAR.packed) + attribute(18, b"\1" * 8), 23_456),
    ],
)
@pytest.mark.parametrize("confederation", ["", "0301 00000005"])
def test_rfc6793_4_2_3_as4_path_counts_unless_an_old_speaker_has_aggregated(
    extra, last, confederation
):
    mandatory = MANDATORY[:4] + attribute(2, bytes.fromhex("0202 0009 5ba0"), 0x40)
    extra += attribute(17, bytes.fromhex(confederation + "0201 00011170"))
    path = attributes(extra, mandatory=mandatory).as_path
    assert [asn for _, asns in path for asn in asns] == [9, last]


def test_rfc6793_4_1_as4_path_from_a_new_speaker_is_discarded():
    mandatory = MANDATORY[:4] + attribute(2, bytes.fromhex("0201 00000009"), 0x40)
    extra = attribute(17, bytes.fromhex("0201 00011170"))
    assert attributes(extra, Dialect(), mandatory).as_path == (Segment(2, (9,)),)


def test_rfc7606_6_a_fault_is_counted_and_logged_with_its_routes_and_its_message(caplog):
    router = Router()
    source, other = router.neighbor(), router.neighbor()
    router.hear(source, BAD_MED)
    assert f"{PREFIX}; UPDATE: {update(REACH + MANDATORY + BAD_MED).hex()}" in caplog.text
    router.take(source, Update.decode(plain_update(str(PREFIX), FAR), Dialect()))
    assert "ipv4-unicast was not negotiated" in caplog.text
    assert [n.malformed["treated_as_withdrawn"] for n in (source, other)] == [2, 0]
    assert not router.fecs


def link_state(kind, descriptors):
    return tlv(kind, b"\2" + bytes(8) + descriptors)


def reflect(key, attribute=None):
    """The neighbour that has sent a link-state NLRI, and what a reflector's client is told."""
    router, settings = Router(), {"families": ("link-state",), "reflector_client": True}
    source, client = router.neighbor(**settings), router.neighbor(**settings)
    announcement = Announcement(Family.LINK_STATE, FAR, Attributes(link_state=attribute), {key: ()})
    router.take(source, Update((announcement,)))
    return source, router.told(client)


ASN, ROUTER = tlv(512, bytes(4)), tlv(515, bytes(6))


@pytest.mark.parametrize(
    ("key", "passed"),
    [
        (link_state(1, tlv(256, ASN + ROUTER + tlv(999, b"new"))), True),
        (tlv(99, b"anything"), True),
        (link_state(1, tlv(256, ROUTER)[:-1]), False),
        (link_state(1, tlv(256, ROUTER[:-1])), False),
        (link_state(1, tlv(256, ROUTER + ASN)), False),
        (link_state(1, tlv(256, ROUTER + ROUTER)), False),
        (link_state(2, tlv(257, ROUTER) + tlv(256, ROUTER)), False),
        (link_state(1, tlv(999, b"b") + tlv(999, b"aa") + tlv(999, b"ab")), True),
        (link_state(1, tlv(999, b"aa") + tlv(999, b"b")), False),
        (link_state(1, tlv(999, b"b") + tlv(999, b"a")), False),
    ],
)
def test_rfc9552_8_2_2_a_malformed_nlri_is_discarded_and_an_unknown_one_passed_on(key, passed):
    source, told = reflect(key)
    assert bool(told) is passed
    assert source.malformed["treated_as_withdrawn"] == (not passed)


@pytest.mark.parametrize(("size", "kept"), [(3900, True), (4010, False)])
def test_rfc9552_5_3_an_nlri_that_outgrows_a_message_goes_on_without_its_attribute(size, kept):
    key, large = link_state(1, tlv(256, ROUTER)), tlv(1025, bytes(size))
    _, told = reflect(key, large)
    assert (list(told.routes), told.attributes.link_state) == ([key], large if kept else None)
