"""What RSVP-TE does with messages that eldp itself would never send."""

import struct
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.model import route as rib
from eldp.model.host import KernelRoute
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp import codec
from eldp.signalling.rsvp.messages import (
    FIXED_FILTER,
    Hop,
    Kind,
    Path,
    PathErr,
    PathTear,
    Problem,
    Resv,
    ResvErr,
    ResvTear,
)
from eldp.signalling.rsvp.objects import Class, Object, Subobject, join_message, split_message
from tests.support.rsvp import HEAD, NORTH, TAIL, Diamond, address, router_id

HERE, NOWHERE = Subobject.hop(address(NORTH, HEAD)), IPv4Address("198.18.99.1")
AS_NUMBER = Subobject(32, b"\xfd\xe9")
KEEP, DROP, REFUSE = Object(250, 1, b"keep"), Object(150, 1, b"drop"), Object(99, 1, b"")
LONG_RECORD = tuple(Subobject.hop(NOWHERE + n) for n in range(150))


@pytest.fixture
def net():
    return Diamond.signalled()


def bucket(service, rate=0, largest=1500):
    return struct.pack("!HHBxHBxHfffII", 0, 7, service, 6, 127, 5, rate, 0, 0, 20, largest)


def adspec(hops, mtu, services):
    words = bytes.fromhex(services)
    general = struct.pack("!BxH8I", 1, 8, 4 << 24 | 1, hops, 6 << 24 | 1, 9, 8 << 24 | 1, 7,
                          10 << 24 | 1, mtu)  # fmt: skip
    return struct.pack("!HH", 0, 9 + len(words) // 4) + general + words


def head_says(net, **changes):
    return net.tell(HEAD, NORTH, replace(net.last(HEAD, Path), **changes))


def tail_says(net, flow=None, **changes):
    resv = net.last(TAIL, Resv)
    changes.setdefault("flows", (replace(resv.flows[0], **flow or {}),))
    return net.tell(TAIL, NORTH, replace(resv, **changes))


def another_sender(net):
    return net.last(HEAD, Path).sender._replace(lsp_id=0)


def required(text, ctype=1):
    return Object(Class.LSP_REQUIRED_ATTRIBUTES, ctype, bytes.fromhex(text))


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"route": ()}, (24, 1)),
        ({"route": (AS_NUMBER,)}, (24, 1)),
        ({"route": (HERE, AS_NUMBER)}, (24, 1)),
        ({"route": (HERE, Subobject.hop(NOWHERE))}, (24, 2)),
        ({"route": (HERE, Subobject.hop(NOWHERE, loose=True))}, (24, 3)),
        ({"route": (Subobject.hop(NOWHERE),)}, (24, 4)),
        ({"record": (Subobject.hop(router_id(NORTH)),)}, (24, 7)),
        ({"route": (HERE, Subobject.hop(address(HEAD, NORTH))), "record": None}, (24, 7)),
        ({"hop": Hop(NOWHERE)}, (24, 8)),
        ({"others": (REFUSE,)}, (13, 99 << 8 | 1)),
        ({"others": (Object(20, 2, b""),)}, (14, 20 << 8 | 2)),
        ({"others": (required("", ctype=2),)}, (14, 67 << 8 | 2)),
        ({"tspec": bucket(1)[:-4]}, (21, 4)),
        ({"adspec": adspec(1, 1500, "05000001")}, (21, 5)),
        ({"others": (required("0007 0004"),)}, (29, 7)),
        ({"others": (required("0001 0008"),)}, (29, 0)),
        ({"others": (required("0001 0008 10000000"),)}, (30, 3)),
    ],
)
def test_rfc3209_4_5_a_bad_path_gets_its_error_and_harms_no_other_lsp(net, change, code):
    (answer,) = head_says(net, sender=another_sender(net), **change)
    assert isinstance(answer, PathErr) and answer.error[1:3] == code
    assert net.stack == (200, "EL") and len(net[NORTH].labels) == net[NORTH].errors.total() == 1


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"flow": {"label": 7}}, (24, 6)),
        ({"flow": {"label": 1 << 20}}, (24, 6)),
        ({"flow": {"label": None}}, (24, 6)),
        ({"flow": {"others": (REFUSE,)}}, (13, 99 << 8 | 1)),
        ({"others": (REFUSE,)}, (13, 99 << 8 | 1)),
        ({"style": 0x11, "flows": ()}, (6, 0)),
        ({"flow": {"sender": (NOWHERE, 1)}}, (4, 0)),
        ({"session": (NOWHERE, 1, NOWHERE)}, (3, 0)),
    ],
)
def test_rfc2205_appendix_b_a_bad_resv_gets_its_error_and_changes_nothing(net, change, code):
    before = dict(net[NORTH].labels)
    (answer,) = tail_says(net, **change)
    assert isinstance(answer, ResvErr) and answer.error[1:3] == code
    assert net[NORTH].labels == before and net[NORTH].errors.total() == 1


def test_rfc3209_4_1_1_2_implicit_null_is_unacceptable_for_an_unknown_payload(net):
    net.mute.add(NORTH)
    head_says(net, l3pid=0x6558, sender=(sender := another_sender(net)))
    net.mute.clear()
    assert tail_says(net, {"sender": sender})[0].error.tells(Problem.UNACCEPTABLE_LABEL)


@pytest.mark.parametrize(("l3pid", "label"), [(0x0800, 0), (0x86DD, 2)])
def test_rfc3209_4_2_4_explicit_null_is_that_of_the_payload(net, l3pid, label):
    net.configure(TAIL, explicit_null=True)
    head_says(net, l3pid=l3pid)
    assert net.last(TAIL, Resv).flows[0].label == label


@pytest.mark.parametrize(
    ("kind", "number", "ctype"),
    [
        (Path, Class.SESSION, 13),  # point to multipoint
        (Path, Class.RSVP_HOP, 3),  # unnumbered
        (Path, Class.LABEL_REQUEST, 4),  # generalized
        (Path, Class.SENDER_TSPEC, 4),
        (Resv, Class.FLOWSPEC, 4),
        (Resv, Class.FILTER_SPEC, 8),
    ],
)
def test_rfc2205_3_10_an_unknown_c_type_is_answered_even_in_an_essential_object(
    net, kind, number, ctype
):
    n = HEAD if kind is Path else TAIL
    _, objects = split_message(codec.encode(net.last(n, kind)))
    objects = [each._replace(ctype=ctype) if each.number == number else each for each in objects]
    (answer,) = net.tell(n, NORTH, join_message(kind.kind, objects))
    answered, found = split_message(codec.encode(answer))
    error = Object(Class.ERROR_SPEC, 1, router_id(NORTH).packed + bytes((0, 14, number, ctype)))
    assert (answered, net.log[-1][1]) == (Kind.PATH_ERR if kind is Path else Kind.RESV_ERR, n)
    assert found[0] == objects[0] and error in found and found[-1] in objects
    assert net[NORTH].errors == {"unknown_object_ctype": 1} and net.stack == (200, "EL")


def test_rfc5420_4_2_attributes_and_unknown_objects_are_forwarded_by_their_class(net):
    attributes = Object(197, 1, bytes.fromhex("0063 0008 01020304"))
    kept = attributes, KEEP, required("0001 0008 00000000"), required("0007 0004")
    head_says(net, others=(DROP, *kept))
    assert net.last(NORTH, Path).others == kept


def test_rfc2205_3_10_a_shared_resv_has_each_unknown_object_once_and_before_its_style(net):
    head_says(net, sender=another_sender(net))
    tail_says(net, flows=net.last(TAIL, Resv).flows, others=(DROP, KEEP, Object(7, 1, bytes(4))))
    _, objects = split_message(codec.encode(net.last(NORTH, Resv)))
    numbers = [each.number for each in objects]
    assert numbers[:6] == [1, 3, 5, 250, 8, 9]
    assert (numbers.count(250), numbers.count(Class.FILTER_SPEC)) == (1, 2)


@pytest.mark.parametrize("kind", [PathTear, ResvTear, PathErr, ResvErr])
def test_rfc2205_3_10_unknown_objects_count_in_errors_and_teardowns_too(net, kind):
    path, resv, error = net.last(HEAD, Path), net.last(TAIL, Resv), Problem.NO_ROUTE.at(NOWHERE)
    n, message = {
        PathTear: (HEAD, PathTear(path.session, path.sender, path.hop)),
        ResvTear: (TAIL, ResvTear(path.session, resv.hop, resv.style, (path.sender,))),
        PathErr: (TAIL, PathErr(path.session, path.sender, error)),
        ResvErr: (HEAD, ResvErr(path.session, path.hop, error, resv.style, b"", (path.sender,))),
    }[kind]
    assert not net.tell(n, NORTH, replace(message, others=(REFUSE,)))
    assert net[NORTH].errors == {"unknown_object_class": 1}
    (onward,) = net.tell(n, NORTH, replace(message, others=(DROP, KEEP)))
    assert isinstance(onward, kind) and onward.others == (KEEP,)


def test_rfc2205_3_1_4_each_fixed_filter_flow_stands_alone_with_its_own_flowspec(net):
    head_says(net, sender=another_sender(net))
    first, second = net.last(TAIL, Resv).flows
    flows = replace(first, label=None), replace(second, flowspec=bucket(5, 99)), first
    error, *rest = tail_says(net, style=FIXED_FILTER, flowspec=bucket(5, 11), flows=flows)
    resvs = [message for message in rest if isinstance(message, Resv)]
    assert error.senders == (first.sender,)
    assert [(r.style, r.flowspec, [flow.sender for flow in r.flows]) for r in resvs] == [
        (FIXED_FILTER, bucket(5, 99), [second.sender]),
        (FIXED_FILTER, bucket(5, 11), [first.sender]),
    ]


def test_rfc2205_2_2_a_shared_resv_has_the_largest_flowspec(net):
    first = net.last(TAIL, Resv).flows
    head_says(net, sender=another_sender(net))
    tail_says(net, flows=net.last(TAIL, Resv).flows[1:], flowspec=bucket(5, 1e6))
    tail_says(net, flows=first, flowspec=bucket(5, 9))
    assert net.last(NORTH, Resv).flowspec == bucket(5, 1e6)


def test_rfc2205_3_1_6_a_resv_tear_must_match_the_style(net):
    resv = net.last(TAIL, Resv)
    tear = ResvTear(resv.session, resv.hop, FIXED_FILTER, (resv.flows[0].sender,))
    assert not net.tell(TAIL, NORTH, tear) and net[NORTH].errors == {"no_such_lsp": 1}


def test_rfc2205_3_3_a_next_hop_with_another_address_is_known_by_its_handle(net):
    other, handle = address(TAIL, NORTH) + 100, net.last(NORTH, Path).hop.handle
    for echoed, labels in ((handle ^ 1, ()), (handle, (555,))):
        tail_says(net, {"label": 555}, hop=Hop(other, echoed))
        assert [route.paths[0].labels for route in net[NORTH].labels.values()] == [labels]


@pytest.mark.parametrize(("rate", "controlled_load"), [(0, "05000000"), (1e6, "05800000")])
def test_rfc2210_3_3_an_adspec_gains_a_hop_the_mtu_and_a_break_in_what_is_not_served(
    net, rate, controlled_load
):
    net.set_link(NORTH, TAIL, mtu=1400)
    head_says(net, tspec=bucket(1, rate, 9000), adspec=adspec(3, 9000, "02000000 05000000"))
    assert net.last(NORTH, Path).adspec == adspec(4, 1400, "02800000" + controlled_load)
    assert net.last(NORTH, Resv).flowspec == bucket(5, rate, 1400)


def test_rfc3209_2_3_the_null_service(net):
    null = bytes.fromhex("00000003 06000002 80000001 000005dc")
    head_says(net, tspec=null, adspec=b"")
    assert net.last(NORTH, Resv).flowspec == null and not net.last(NORTH, Path).adspec


def test_rfc3209_4_3_4_a_path_may_go_on_within_an_abstract_node(net):
    region, beyond = Subobject(1, bytes((198, 18, 0, 0, 16, 0))), Subobject.hop(router_id(99))
    by_tail = KernelRoute((rib.Path(address(TAIL, NORTH), str(TAIL)),))
    net[NORTH].host.routes[Prefix.of(router_id(0), 24)] = by_tail
    assert head_says(net, route=(region, beyond))[0].route == (region, beyond)


def test_rfc3209_4_3_6_an_unknown_subobject_is_quoted_where_it_is_met_and_passed_on_before(net):
    route = (HERE, Subobject.hop(address(TAIL, NORTH)), AS_NUMBER)
    assert head_says(net, route=route)[0].route == route[1:]
    assert head_says(net, route=(HERE, AS_NUMBER, HERE))[0].route == (AS_NUMBER, HERE)


def test_rfc3209_4_4_3_a_record_that_outgrows_a_path_is_dropped_and_the_head_end_stops_it(net):
    net.set_link(NORTH, TAIL, mtu=1300)
    error, onward, *_ = head_says(net, record=LONG_RECORD)
    assert error.error.tells(Problem.RRO_TOO_LARGE) and onward.record is None
    net.configure(HEAD)
    assert net.last(HEAD, Path).record is None and net.stack == (200, "EL")


def test_rfc3209_4_4_3_a_record_that_outgrows_a_resv_is_dropped_and_the_tail_tells_the_head(net):
    net.set_link(NORTH, HEAD, mtu=1300)
    error, onward, notice, *_ = tail_says(net, {"record": LONG_RECORD})
    assert isinstance(error, ResvErr) and error.error.tells(Problem.RRO_TOO_LARGE)
    assert onward.flows[0].record is None and notice.error.tells(Problem.RRO_NOTIFICATION)
    assert net.last(HEAD, Path).record is None and net.stack == (200, "EL")


def test_rfc3209_4_4_3_a_path_without_a_record_gets_a_resv_without_one(net):
    head_says(net, record=None)
    assert tail_says(net, {"record": LONG_RECORD[:1]})[0].flows[0].record is None


def test_rfc3209_4_4_4_a_resv_that_has_looped_is_dropped_in_silence(net):
    assert not tail_says(net, {"record": (Subobject.hop(router_id(NORTH)),), "label": 555})
    assert net[NORTH].errors == {"routing_loop": 1}
    with_its_subnet = Subobject(1, address(TAIL, NORTH).packed + bytes((24, 0)))
    assert tail_says(net, {"record": (with_its_subnet,)})
