"""BGP's messages, from bytes and to bytes."""

import contextlib
from dataclasses import replace
from ipaddress import IPv4Address, ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.model.prefix import Prefix
from eldp.signalling.bgp import elc, nlri
from eldp.signalling.bgp.as_path import Segment
from eldp.signalling.bgp.attributes import Attributes, Characteristics, Raw
from eldp.signalling.bgp.messages import (
    MARKER,
    BgpError,
    Family,
    Fault,
    Notification,
    Open,
    Restart,
    take_message,
)
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.update import Announcement, Update, encode_end_of_rib, encode_withdrawals
from tests.support.bgp import MANDATORY, attribute, damaged, elc_v3, labelled_update

HOP = "198.19.0.2"
PREFIX = Prefix.parse("198.18.9.0/24")
STACKED = Dialect(multiple_labels=frozenset(Family))

words = st.integers(0, 2**32 - 1)
asns = st.integers(1, 65535) | st.integers(65536, 2**32 - 1)
families = st.frozensets(st.sampled_from(Family), min_size=1)
attribute_sets = st.builds(
    Attributes,
    origin=st.integers(0, 2),
    as_path=st.lists(
        st.builds(Segment, st.integers(1, 2), st.lists(asns, min_size=1, max_size=4).map(tuple)),
        max_size=3,
    ).map(tuple),
    med=st.none() | words,
    local_pref=st.none() | words,
    atomic_aggregate=st.booleans(),
    aggregator=st.none() | st.tuples(st.integers(65536, 2**32 - 1), st.ip_addresses(v=4)),
    communities=st.lists(words, max_size=70).map(tuple),
    originator_id=st.none() | words,
    cluster_list=st.lists(words, max_size=3).map(tuple),
    legacy_elc=st.booleans(),
    characteristics=st.none()
    | st.builds(Characteristics.with_elc, st.just(Family.IPV6_LABELED), st.ip_addresses(v=4)),
    unknown=st.lists(st.builds(Raw, st.just(99), st.just(0xE0), st.binary()), max_size=1).map(
        tuple
    ),
)


@st.composite
def announcements(draw):
    family = draw(st.sampled_from([family for family in Family if family.afi < 3]))
    version, bits = (4, 32) if family.afi == 1 else (6, 128)
    prefixes = st.builds(Prefix.of, st.ip_addresses(v=version), st.integers(0, bits))
    depth = (1, 4) if family.labelled else (0, 0)
    labels = st.lists(st.integers(0, 2**20 - 1), min_size=depth[0], max_size=depth[1]).map(tuple)
    next_hop = draw(st.ip_addresses(v=4) if version == 4 else st.ip_addresses(network="2000::/3"))
    routes = draw(st.dictionaries(prefixes, labels, min_size=1, max_size=5))
    return Announcement(family, next_hop, draw(attribute_sets), routes)


def bodies(messages):
    buffer = bytearray(b"".join(messages))
    return [body for _, body in iter(lambda: take_message(buffer), None)]


def only_route(body, dialect=None):
    (announcement,) = Update.decode(body, dialect or Dialect()).announced
    return announcement


@given(asns, st.integers(0, 65535), st.ip_addresses(v=4), families, st.booleans(), st.booleans())
def test_an_open_survives_a_round_trip(asn, hold_time, identifier, families, restarts, stacks):
    restart = Restart(120, stacks, families, frozenset(sorted(families)[:1])) if restarts else None
    counts = ((Family.IPV4_LABELED, 255),) * stacks
    message = Open(asn, hold_time, identifier, families, True, counts, restart)
    assert [Open.decode(body) for body in bodies([message.encode()])] == [message]


@given(announcements(), st.booleans())
def test_an_update_survives_a_round_trip_with_either_size_of_as_number(announcement, four_byte_as):
    dialect = STACKED._replace(four_byte_as=four_byte_as)
    (body,) = bodies(announcement.encode(dialect))
    assert Update.decode(body, dialect) == Update((announcement,))
    (body,) = bodies(encode_withdrawals(announcement.family, announcement.routes))
    withdrawn = ((announcement.family, tuple(announcement.routes)),)
    assert Update.decode(body, dialect) == Update(withdrawn=withdrawn)


@given(
    st.binary(max_size=60) | announcements().flatmap(lambda a: damaged(*bodies(a.encode(STACKED))))
)
def test_garbage_in_an_update_raises_only_bgp_errors(body):
    for dialect in (Dialect(), STACKED, Dialect(False, True, path_ids=True)):
        with contextlib.suppress(BgpError):
            for announcement in Update.decode(body, dialect).announced:
                assert all(key.length <= key.bits for key in announcement.routes)


@given(
    st.binary(max_size=40) | damaged(Open(1, 9, IPv4Address(1), frozenset(Family)).encode()[19:])
)
def test_garbage_in_other_messages_raises_only_bgp_errors(body):
    for decode in (Open.decode, Notification.decode, lambda b: take_message(bytearray(MARKER + b))):
        with contextlib.suppress(BgpError):
            decode(body)


def test_many_routes_are_packed_into_messages_of_the_allowed_size():
    routes = {Prefix.of(ip_address("2001:db8::") + n): (16 + n,) for n in range(1000)}
    announcement = Announcement(Family.IPV6_LABELED, ip_address(HOP), Attributes(), routes)
    parts = [only_route(body) for body in bodies(announcement.encode(Dialect()))]
    assert len(parts) == 5
    assert {key: labels for part in parts for key, labels in part.routes.items()} == routes
    assert {part.next_hop for part in parts} == {ip_address(HOP)}


@pytest.mark.parametrize("family", Family)
def test_rfc4724_2_end_of_rib_is_recognised(family):
    assert Update.decode(*bodies([encode_end_of_rib(family)]), Dialect()).end_of_rib is family


def test_attribute_39_has_the_layout_that_other_routers_send():
    claim = Characteristics.with_elc(Family.IPV4_LABELED, ip_address("198.51.100.1"))
    assert claim.raw.encode().hex() == "c0270c" + "00010404" + "c6336401" + "00010000"


def test_rfc8277_2_2_one_label_sets_the_s_bit_and_it_is_ignored_on_receipt():
    assert nlri.encode_nlri(PREFIX, (16,)).hex() == "30000101c61209"
    unset = bytes.fromhex("3000010ec61209")
    assert nlri.decode_nlri(unset, Family.IPV4_LABELED, Dialect()) == {PREFIX: (16,)}


def labelled(text):
    prefix = Prefix.parse(text)
    return prefix, Family.IPV4_LABELED if prefix.version == 4 else Family.IPV6_LABELED


@pytest.mark.parametrize("labels", [(16, 17), (100, 200, 300), (16, 4000)])
@pytest.mark.parametrize("text", ["198.18.9.0/24", "0.0.0.0/0", "2001:db8:20::/48", "::/0"])
def test_labels_that_are_stacked_without_the_capability_are_still_read(text, labels):
    prefix, family = labelled(text)
    data = nlri.encode_nlri(prefix, labels)
    assert nlri.decode_nlri(data, family, Dialect()) == {prefix: labels}
    assert nlri.decode_nlri(data, family, Dialect(), withdrawal=True) == {prefix: ()}


def test_a_stacked_label_that_looks_like_the_start_of_an_ipv6_prefix_is_still_a_label():
    prefix, family = labelled("2001:db8:20::/48")
    data = nlri.encode_nlri(prefix, (16, 0x20010))
    assert nlri.decode_nlri(data, family, Dialect()) == {prefix: (16, 0x20010)}


@pytest.mark.parametrize(
    "text", ["198.18.1.0/24", "198.18.1.1/32", "2001:db8::/32", "3fff:100::/24"]
)
def test_rfc8277_2_2_a_prefix_after_a_label_without_the_s_bit_is_not_taken_for_a_label(text):
    prefix, family = labelled(text)
    data = bytearray(nlri.encode_nlri(prefix, (16,)))
    data[3] = 0
    assert nlri.decode_nlri(bytes(data), family, Dialect()) == {prefix: (16,)}


@pytest.mark.parametrize("field", ["800000", "000000", "000101"])
def test_rfc8277_2_4_the_compatibility_field_of_a_withdrawal_is_ignored(field):
    data = bytes.fromhex(f"30{field}c61209")
    assert nlri.decode_nlri(data, Family.IPV4_LABELED, STACKED, withdrawal=True) == {PREFIX: ()}


@pytest.mark.parametrize(
    ("extra", "granted"),
    [
        (elc_v3(HOP), True),
        (elc_v3(HOP, tlvs="00630002abcd 00010000"), True),
        (elc_v3(HOP) + elc_v3("198.19.0.3"), True),
        (elc_v3("198.19.0.3"), False),
        (elc_v3(HOP, family="000204"), False),
        (elc_v3(HOP, tlvs=""), False),
        (elc_v3(HOP, tlvs="0001000100"), False),
        (elc_v3(HOP, tlvs="00010000 00"), False),
        (b"\x80" + elc_v3(HOP)[1:], False),
        (attribute(28), False),
        (b"", False),
    ],
)
def test_only_a_sound_attribute_39_for_the_routes_own_next_hop_grants_elc(extra, granted):
    assert elc.judge(only_route(labelled_update(str(PREFIX), 16, HOP, extra))).granted is granted


def test_a_link_local_next_hop_beside_the_global_one_does_not_spoil_elc():
    hop = ip_address("2001:db8::2")
    value = bytes.fromhex("00020420") + hop.packed + ip_address("fe80::2").packed + nlri.tlv(1)
    claim = Characteristics.decode(Raw(39, 0xC0, value))
    attributes = replace(Attributes(), characteristics=claim)
    assert elc.judge(Announcement(Family.IPV6_LABELED, hop, attributes, {})).granted


@given(
    st.sampled_from([28, 39]),
    st.integers(0, 255),
    st.binary(max_size=40) | damaged(elc_v3(HOP)[3:]),
    st.booleans(),
)
def test_neither_elc_attribute_however_malformed_resets_a_session(code, flags, value, overruns):
    extra = attribute(code, value, flags & ~0x10)
    body = labelled_update(str(PREFIX), 16, HOP, extra[:-1] if overruns else extra * 2)
    update = Update.decode(body, Dialect())
    if overruns:
        assert update.withdrawn == ((Family.IPV4_LABELED, (PREFIX,)),)
    else:
        assert update.announced[0].routes == {PREFIX: (16,)}


@pytest.mark.parametrize(
    "mandatory",
    [
        MANDATORY[:4],
        bytes.fromhex("40010103 400200"),
        bytes.fromhex("40010100 4002020200"),
        MANDATORY + attribute(4, b"\0", 0x80),
        MANDATORY + attribute(8, b""),
    ],
)
def test_rfc7606_3_a_faulty_attribute_withdraws_the_route(mandatory):
    update = Update.decode(labelled_update(str(PREFIX), 16, HOP, mandatory=mandatory), Dialect())
    assert update.fatal and not update.announced
    assert update.withdrawn == ((Family.IPV4_LABELED, (PREFIX,)),)


def test_rfc7752_6_2_2_a_malformed_link_state_attribute_is_discarded():
    body = labelled_update(str(PREFIX), 16, HOP, attribute(29, b"\x04\x02\x00\x09a", 0x80))
    update = Update.decode(body, Dialect())
    assert update.discarded and update.announced[0].attributes.link_state is None


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (bytes(19), Fault.NOT_SYNCHRONIZED),
        (MARKER + bytes.fromhex("001404"), Fault.BAD_MESSAGE_LENGTH),
        (MARKER + bytes.fromhex("100102"), Fault.BAD_MESSAGE_LENGTH),
        (MARKER + bytes.fromhex("001309"), Fault.BAD_MESSAGE_TYPE),
    ],
)
def test_rfc4271_6_1_a_bad_header_is_named(data, fault):
    with pytest.raises(BgpError) as caught:
        take_message(bytearray(data))
    assert caught.value.notification[:2] == fault.value
