"""The LSP ping responder of one router, asked by a neighbour that makes its own requests."""

from collections import defaultdict
from dataclasses import replace
from ipaddress import ip_address as ip
from types import SimpleNamespace

import pytest

from eldp.lab import Lab, wait_for
from eldp.model.prefix import Prefix
from eldp.model.route import RsvpLsp
from eldp.oam.datagram import Datagram, loopback_base
from eldp.oam.echo.fec import AdjacencyFec, EntropyFec, Kind, NilFec, PrefixFec
from eldp.oam.echo.mapping import (
    ALL_ROUTERS,
    UNKNOWN_NEIGHBOUR,
    DownstreamLabel,
    FecChange,
    Flag,
    Interface,
    Mapping,
)
from eldp.oam.echo.message import ONLY_IF_EXPIRED, REPLY, Code, Echo, ReplyMode
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.echo.tlv import Tlv
from tests.support import tshark
from tests.support.metrics import metric
from tests.support.oam import Asker, stack_of

ID, ID6, ELSEWHERE = ip("198.19.0.1"), ip("2001:db8::1"), ip("198.19.0.9")
SWAP, PUSH, POP, TO_CUSTOMER, UNKNOWN, VPN = range(100, 106)
KEYS = tuple(range(512, 640))
OWN = PrefixFec(Kind.GENERIC, Prefix.of(ID))
PING = Echo(handle=7, sequence=8, sent=9, fecs=(OWN,))


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        router, others = lab.router("router"), lab.host("others")
        near, far = lab.link(lab.host("asker"), router)
        customer, edge = lab.link(lab.host("customer"), router)
        links = [lab.link(router, others) for _ in range(3)]
        router.ip(f"address add {ID} dev lo", f"address add {ID6} dev lo")
        hops = [hop for _, hop in links]
        weighted = [{"via": h.address, "labels": [200], "weight": w} for w, h in enumerate(hops, 1)]
        pushing = [{"via": hop.address, "labels": [300, "EL", 301]} for hop in hops]
        core = [far.dev, *(own.dev for own, _ in links)]
        settings = {
            "node": {"router_id": ID, "core": core, "edge": edge.dev},
            "fec": [{"prefix": ELSEWHERE, "paths": weighted}],
            "label": [
                {"in": SWAP, "paths": weighted},
                {"in": PUSH, "paths": pushing},
                {"in": POP, "pop": True},
                {"in": TO_CUSTOMER, "paths": [{"via": customer.address}]},
            ],
        }
        router.start(settings)
        askers = {version: Asker(near, far, version) for version in (4, 6)}
        yield SimpleNamespace(
            router=router,
            settings=settings,
            askers=askers,
            asker=askers[4],
            hops=hops,
            customer=Asker(customer, edge),
        )
        assert "Traceback" not in router.log, router.log


def offering(offer, version=4, flags=0):
    anyone = Interface(ALL_ROUTERS[version], 0)
    return replace(PING, mappings=(Mapping(anyone, flags=flags, multipath=offer),))


def both(version=4, labels=KEYS):
    addresses = tuple(loopback_base(version) + key for key in KEYS)
    return Multipath(Form.BOTH, addresses, labels, address_form=Form.ADDRESS_MASK)


def forwarded(net, asker, stack_for):
    """What each next hop really gets, if a request is sent for every key: frames by key."""
    captures = {hop.address: hop.capture() for hop in net.hops}
    for key in KEYS:
        asker.send(PING, stack_for(key), key)
    wait_for(lambda: sum(len(c.labelled()) for c in captures.values()) == len(KEYS), "the frames")
    taken = defaultdict(dict)
    for address, capture in captures.items():
        for frame in capture.labelled():
            taken[address][int(frame.ip.destination) & 0xFFFFFF] = frame
        capture.close()
    return taken


def shares(reply, of=lambda multipath: multipath.labels):
    return {m.interface.address: set(of(m.multipath)) for m in reply.mappings}


def keys_by_hop(taken):
    return {address: set(frames) for address, frames in taken.items()}


@pytest.mark.parametrize("version", [4, 6])
def test_rfc8029_4_4_an_egress_answers_3_for_each_kind_of_fec(net, version):
    own = ID if version == 4 else ID6
    far = net.asker.far.address
    fecs = [PrefixFec(kind, Prefix.of(own)) for kind in Kind]
    fecs += [RsvpLsp(own, 1, own, own, 1), NilFec(), AdjacencyFec(4, 0, ID, far, *[bytes(4)] * 2)]
    for fec in fecs:
        for stack in ((), stack_of(POP, ttl=255), stack_of(0, ttl=255)):
            reply = net.askers[version].ask(replace(PING, fecs=(fec,)), stack)
            assert (reply.type, reply.code, reply.subcode) == (REPLY, Code.EGRESS, 1), (fec, stack)
    assert (reply.handle, reply.sequence, reply.sent) == (7, 8, 9)
    assert reply.received
    paired = replace(PING, fecs=(fecs[0], NilFec(7), EntropyFec(512)))
    assert net.askers[version].ask(paired, stack_of(POP, 7, 512)).code == Code.EGRESS


@pytest.mark.parametrize(
    ("fecs", "labels", "code", "subcode"),
    [
        ([PrefixFec(Kind.LDP, Prefix.parse("198.19.7.0/24"))], (), Code.NO_MAPPING, 1),
        ([RsvpLsp(ELSEWHERE, 1, ID, ID, 1)], (), Code.NO_MAPPING, 1),
        ([PrefixFec(Kind.GENERIC, Prefix.of(ELSEWHERE))], (), Code.WRONG_LABEL, 1),
        ([OWN, NilFec()], (POP,), Code.WRONG_LABEL, 1),
        ([AdjacencyFec(4, 0, ID, ELSEWHERE, bytes(4), bytes(4))], (), Code.WRONG_INTERFACE, 1),
        ([OWN], (UNKNOWN, 7, 512), Code.NO_LABEL, 3),
        ([OWN], (POP, UNKNOWN), Code.NO_LABEL, 1),
        ([OWN], (SWAP, 7, 512), Code.SWITCHED, 3),
        ([OWN], (1, SWAP), Code.SWITCHED, 1),
        ([PrefixFec(Kind.LDP, Prefix.of(ELSEWHERE))], (TO_CUSTOMER,), Code.NO_MPLS_FORWARDING, 1),
    ],
)
def test_rfc8029_4_4_return_codes(net, fecs, labels, code, subcode):
    reply = net.asker.ask(replace(PING, fecs=tuple(fecs)), stack_of(*labels))
    assert (reply.code, reply.subcode) == (code, subcode)


def test_rfc8029_4_4_the_mapping_is_checked_against_interface_and_labels(net):
    here, stack = net.asker.far.address, stack_of(SWAP)
    for interface, label, code in (
        (Interface(here, here), SWAP, Code.SWITCHED),
        (Interface(here, here), PUSH, Code.MAPPING_MISMATCH),
        (Interface(ELSEWHERE, ELSEWHERE), SWAP, Code.MAPPING_MISMATCH),
        (Interface(ID, here), SWAP, Code.SWITCHED),
        (Interface(ELSEWHERE, here), SWAP, Code.MAPPING_MISMATCH),
        (Interface(UNKNOWN_NEIGHBOUR[4], 0), SWAP, Code.UPSTREAM_UNKNOWN),
        (Interface(UNKNOWN_NEIGHBOUR[4], ELSEWHERE), SWAP, Code.UPSTREAM_UNKNOWN),
    ):
        mapping = Mapping(interface, labels=(DownstreamLabel(label),))
        reply = net.asker.ask(replace(PING, mappings=(mapping,)), stack)
        assert reply.code == code
        if code != Code.SWITCHED:
            assert reply.arrival == ((here, here), (stack[0]._replace(bottom=True),))


@pytest.mark.parametrize("version", [4, 6])
def test_rfc8012_8_3_the_els_of_each_mapping_are_those_that_go_there(net, version):
    asker = net.askers[version]
    taken = keys_by_hop(forwarded(net, asker, lambda el: stack_of(SWAP, 7, el, ttl=9)))
    reply = asker.ask(offering(both(version), version), stack_of(SWAP, 7, 512))
    assert shares(reply) == taken
    for mapping in reply.mappings:
        assert (mapping.flags, mapping.mtu) == (Flag.BY_LABEL, 1500)
        assert (mapping.multipath.form, mapping.multipath.addresses) == (Form.BOTH, ())
        assert [entry.label for entry in mapping.labels[:2]] == [200, 7]
    nine = offering(Multipath(Form.LABEL_MASK, labels=KEYS), version)
    for request in (nine, replace(nine, deprecated=True)):
        reply = asker.ask(request, stack_of(SWAP, 7, 512))
        assert (shares(reply), reply.deprecated) == (taken, request.deprecated)
        assert {(m.flags, m.multipath.form) for m in reply.mappings} == {(0, Form.LABEL_MASK)}


def test_rfc8012_8_1_without_an_el_the_addresses_are_shared_out(net):
    taken = keys_by_hop(forwarded(net, net.asker, lambda key: stack_of(SWAP, ttl=9)))
    plain = [
        replace(both(labels=()), form=form, address_form=form) for form in map(Form, (2, 4, 8))
    ]
    for offer in (both(labels=()), *plain):
        reply = net.asker.ask(offering(offer), stack_of(SWAP))
        assert shares(reply, lambda m: (address & 0xFFFFFF for address in m.addresses)) == taken
        assert {(m.flags, m.multipath.form) for m in reply.mappings} == {(0, offer.form)}
    reply = net.asker.ask(offering(Multipath(Form.LABEL_MASK, labels=KEYS)), stack_of(SWAP))
    assert {m.multipath.form for m in reply.mappings} == {Form.NONE}


@pytest.mark.parametrize("paired", [False, True])
def test_rfc8012_8_2_and_8_4_a_router_that_pushes_a_pair_says_which_el(net, paired):
    def stack(key, ttl):
        return stack_of(PUSH, *((7, key) if paired else ()), ttl=ttl)

    taken = forwarded(net, net.asker, lambda key: stack(key, 9))
    reply = net.asker.ask(offering(both()), stack(512, 1))
    assert (reply.code, len(reply.mappings)) == (Code.FEC_CHANGED, 3)
    for mapping in reply.mappings:
        multipath, frames = mapping.multipath, taken[mapping.interface.address]
        keys = multipath.labels or [address & 0xFFFFFF for address in multipath.addresses]
        assert mapping.flags == Flag.PUSHES_EL | Flag.BY_LABEL * paired
        assert mapping.changes == (FecChange(True, NilFec()),)
        pushed = dict(zip(keys, multipath.associated, strict=True))
        assert pushed == {key: frame.labels[2] for key, frame in frames.items()}


def test_a_failed_path_has_no_mapping_and_its_els_go_to_the_others(net):
    failed = net.hops[1]
    failed.node.ip(f"link set {failed.dev} down")
    try:
        wait_for(lambda: not all(path["up"] for path in net.router.show("paths")), "the failure")
        reply = net.asker.ask(offering(both()), stack_of(SWAP, 7, 512))
        taken = forwarded(net, net.asker, lambda el: stack_of(SWAP, 7, el, ttl=9))
        assert shares(reply) == keys_by_hop(taken)
        assert len(reply.mappings) == 2
    finally:
        failed.node.ip(f"link set {failed.dev} up")
        wait_for(lambda: all(path["up"] for path in net.router.show("paths")), "the repair")


def test_rfc8029_4_4_a_malformed_request_gets_1_and_an_unknown_tlv_2(net):
    wire, twice = PING.encode(4), offering(both()).mappings * 2
    for request in (
        wire[:-5],
        b"\0\2" + wire[2:],
        replace(PING, fecs=()),
        replace(PING, mappings=twice),
        replace(PING, mappings=(replace(twice[0], changes=(FecChange(True), FecChange(False))),)),
        offering(Multipath(Form.BOTH, labels=KEYS)),  # RFC 8012 section 8
        offering(replace(both(), associated=KEYS)),
    ):
        reply = net.asker.ask(request)
        assert (reply.code, reply.subcode, reply.handle) == (Code.MALFORMED, 0, 7)
    unknown = Tlv(99, b"abcd")
    reply = net.asker.ask(replace(PING, pad=b"\2abc").encode(4) + unknown.encode())
    assert (reply.code, reply.errored, reply.pad) == (Code.NOT_UNDERSTOOD, (unknown,), b"\2abc")


def test_what_gets_no_reply_is_counted(net):
    for reason, request in (
        ("malformed", PING.encode(4)[:20]),
        ("malformed", replace(PING, type=REPLY)),
        ("unwanted", replace(PING, reply_mode=ReplyMode.NONE)),
        ("unwanted", replace(PING, flags=ONLY_IF_EXPIRED)),
    ):
        before = metric(net.router, "eldp_echo_drops_total", reason=reason)
        net.asker.send(request, stack_of(POP, ttl=9))
        assert net.asker.ask(replace(PING, sequence=99)).sequence == 99
        assert metric(net.router, "eldp_echo_drops_total", reason=reason) == before + 1


@pytest.mark.parametrize(("version", "alert"), [(4, "94040000"), (6, "05020045")])
def test_rfc8029_4_5_the_reply_has_the_pad_tos_and_alert_asked_for(net, version, alert):
    asker = net.askers[version]
    request = replace(PING, reply_mode=ReplyMode.UDP_WITH_ALERT, reply_tos=0x28, pad=b"\2abc")
    with asker.near.capture() as capture:
        assert asker.ask(request).pad == b"\2abc"
    own = ID if version == 4 else ID6
    (packet,) = [frame.ip for frame in capture.frames() if frame.ip and frame.ip.source == own]
    tos = packet.header[1] if version == 4 else int.from_bytes(packet.header[:2]) >> 4 & 0xFF
    assert (packet.ttl, tos) == (255, 0x28)
    assert bytes.fromhex(alert) in packet.header
    assert asker.ask(replace(PING, pad=b"\1abc")).pad == b""


def test_an_edge_port_neither_is_answered_nor_sees_a_probe(net):
    customer = PrefixFec(Kind.GENERIC, Prefix.of(net.customer.address))
    with net.customer.near.capture() as capture:
        net.customer.send(PING)
        for labels in ((TO_CUSTOMER,), (POP,), (POP, 7, 512)):
            reply = net.asker.ask(replace(PING, fecs=(customer,)), stack_of(*labels, ttl=255))
            assert reply.code == Code.EGRESS
    datagrams = [Datagram.of(frame.ip) for frame in capture.frames() if frame.ip]
    assert [datagram.source for datagram in datagrams if datagram] == [net.customer.address]


def test_a_default_route_in_a_vrf_leaks_no_probe(net):
    edge, customer = net.customer.far, net.customer.near
    net.router.reload(
        net.settings
        | {
            "vrf": [{"name": "blue", "interfaces": [edge.dev], "label": VPN}],
            "fec": [{"prefix": "0.0.0.0/0", "vrf": "blue", "paths": [{"via": customer.address}]}],
        }
    )
    try:
        with customer.capture() as capture:
            behind = PrefixFec(Kind.GENERIC, Prefix.parse("198.19.7.0/24"))
            reply = net.asker.ask(replace(PING, fecs=(behind,)), stack_of(VPN, ttl=255))
    finally:
        net.router.reload(net.settings)
    assert reply.code == Code.EGRESS
    assert not [frame for frame in capture.frames() if frame.ip and Datagram.of(frame.ip)]


def test_tshark_reads_the_replies(net, tmp_path):
    nine = offering(Multipath(Form.LABEL_MASK, labels=KEYS), flags=Flag.WANT_INTERFACE)
    with net.asker.near.capture() as capture:
        for request in (nine, replace(nine, deprecated=True), offering(both())):
            net.asker.ask(request, stack_of(SWAP, 7, 512))
        net.asker.ask(offering(both()), stack_of(PUSH, 7, 512))
        net.asker.ask(PING.encode(4) + Tlv(99, b"abcd").encode())
    file, replies = capture.save(tmp_path / "replies.pcap"), "mpls_echo.msg_type == 2"
    # tshark 4.0 loses its place after the Nil FEC of a push; test_oam_echo.py has that layout.
    assert tshark.malformed(file, f"{replies} && !(mpls_echo.tlv.fec.type == 16)") == []
    rows = tshark.fields(file, replies, "mpls_echo.return_code", "mpls_echo.tlv.dd_map.ds_ip")
    assert [row["mpls_echo.return_code"] for row in rows] == [["8"], ["8"], ["8"], ["15"], ["2"]]
    assert rows[2]["mpls_echo.tlv.dd_map.ds_ip"] == [str(hop.address) for hop in net.hops]


def test_a_flood_is_cut_to_the_rate_while_forwarding_goes_on(net):
    flooder = Asker(net.asker.near, net.asker.far)
    frame = flooder.frame(offering(both()), stack_of(SWAP, 7, 512))
    net.router.reload(net.settings | {"oam": {"rate": 1}})
    try:
        flooder.near.node.inject(flooder.near.dev, *[frame] * 300)
        assert forwarded(net, net.asker, lambda el: stack_of(SWAP, 7, el, ttl=9))
        wait_for(lambda: metric(net.router, "eldp_echo_drops_total", reason="rate_limited") > 200)
    finally:
        net.router.reload(net.settings)
    assert net.asker.ask(PING).code == Code.EGRESS


def test_only_the_allowed_sources_are_answered(net):
    net.router.reload(net.settings | {"oam": {"allow": "2001:db8::/32"}})
    try:
        net.asker.send(PING)
        assert net.askers[6].ask(PING).code == Code.EGRESS
        assert metric(net.router, "eldp_echo_drops_total", reason="refused") == 1
    finally:
        net.router.reload(net.settings)
