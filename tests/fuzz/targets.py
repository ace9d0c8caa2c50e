"""Every parser written for eldp, as a function of bytes, with valid inputs to start from.

A target returns for any input. It hides only the one error that its parser promises to raise.
"""

import functools
import gzip
import io
import json
import tempfile
import tomllib
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from eldp import state
from eldp.audit.audit import audit
from eldp.audit.capture_file import NotACapture
from eldp.audit.protocols import read_ldp
from eldp.config.isis import IsisConfig
from eldp.config.load import load_config, parse_config
from eldp.config.route_changes import RouteChanges
from eldp.config.topology import read_topology
from eldp.daemon.control import parse_request
from eldp.daemon.explain import read_question
from eldp.errors import ConfigError, EldpError
from eldp.features.icmp import packets as icmp
from eldp.liveness.packet import Control, State
from eldp.model.cursor import DecodeError
from eldp.model.labels import StackEntry
from eldp.model.packet import Frame, fragments
from eldp.model.prefix import Prefix
from eldp.oam.echo.fec import EntropyFec, Kind, NilFec, PrefixFec
from eldp.oam.echo.mapping import Arrival, DownstreamLabel, FecChange, Interface, Mapping
from eldp.oam.echo.message import Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.placement.drawing import draw_plan
from eldp.placement.planner import Planner
from eldp.signalling.bgp import messages as bgp
from eldp.signalling.bgp.as_path import Segment
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.topology_in import TopologyBuilder
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.bgp.update import Announcement, Update
from eldp.signalling.isis import pdus, reachability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.system import System
from eldp.signalling.isis.wire import IsisCursor, encode_tlvs
from eldp.signalling.ldp import codec as ldp
from eldp.signalling.rsvp import codec as rsvp
from eldp.steps import finish
from tests.fuzz import ospf
from tests.support import ldp_session
from tests.support import rsvp as rsvp_lab
from tests.support.bgp import sample_topology
from tests.support.bgp_router import Router
from tests.support.captures import A, B, five_protocols, pcap, pcapng
from tests.support.frames import frame, ip, pair
from tests.support.isis_segments import Segments
from tests.support.manual import EXAMPLES, configurations
from tests.support.topologies import PUBLISHED


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: Callable[[], list[bytes]]


TARGETS: dict[str, Target] = {}


def target(seeds):
    return lambda run: TARGETS.setdefault(run.__name__, Target(run, seeds)).run


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "topologies").symlink_to(EXAMPLES / "topologies")
    return folder


def _saved(name, data):
    (file := Path(_folder().name, name)).write_bytes(data)
    return file


def _payloads(*numbers, skip=0):
    return [Frame.decode(five_protocols()[n]).ip.payload[skip:] for n in numbers]


@target(lambda: [text.encode() for text in configurations().values()])
def configuration(data):
    with suppress(ConfigError):
        load_config(_saved("eldp.toml", data))


@target(lambda: [b"198.18.0.0/24\n2001:db8::/32 # x\r\n\n", "198.18.0.1\n".encode("utf-16")])
def prefix_file(data):
    fec = {"prefix_file": _saved("prefixes", data).name, "paths": {"via": "198.18.1.2"}}
    with suppress(ConfigError):
        parse_config({"node": {"core": "eth0"}, "fec": fec}, Path(_folder().name, "eldp.toml"))


def _topologies():
    files = [file.read_bytes() for file in sorted(EXAMPLES.glob("topologies/*.toml"))]
    graph = {
        "nodes": [{"id": 0, "name": "A", "erld": 4}, {"id": 1}, {"id": 2, "msd": 3}],
        "edges": [{"source": 0, "target": 1, "metric": 2}, {"source": 1, "target": 2, "lag": True}],
    }
    lists = [b"node:" + list(tomllib.loads(f.decode())["nodes"])[-1].encode() for f in files]
    seeds = [b"\n".join(parts) for parts in zip(lists, files, strict=True)]
    published = (f"node:Paris#1\n{text}".encode() for text in PUBLISHED.values())
    return [*seeds, b"node:1 adj:1:2\n" + json.dumps(graph).encode(), *published]


@target(_topologies)
def topology(data):
    """The first line is a segment list to place on it."""
    segments, _, text = data.partition(b"\n")
    with suppress(ConfigError):
        network = read_topology(_saved("network", text))
        head = next(iter(network.routers))
        draw_plan(Planner(network).plan(head, segments.decode("latin-1").split()))


_CHANGES = (
    {"prefix": "198.19.0.0/24", "via": "198.18.1.2", "labels": [16, "EL"]},
    {"prefix": "2001:db8::/48", "vrf": "red", "over": "198.19.0.2", "service_label": 20},
    {"label": 17, "paths": [{"via": "fe80::2", "dev": "eth0", "backup": {"via": "198.18.1.3"}}]},
    {"op": "del", "label": 18},
)


@target(lambda: ["\n".join(map(json.dumps, _CHANGES)).encode()])
def route_changes(data):
    values = {"node": {"core": "eth0"}, "vrf": {"name": "red", "interfaces": "ce0", "label": 99}}
    changes = RouteChanges(parse_config(values, Path("eldp.toml")), "changes")
    with suppress(ConfigError):
        finish(changes.read(data.decode(errors="replace"), {}))


def _requests():
    flow = {"src": "2001:db8::1", "dst": "2001:db8::2", "sport": 1, "size": 99, "dev": "eth0"}
    questions = flow, {"labels": [16, 7, 99], "el_ttl": 128, "ttl": 9}
    requests = [{"command": "show", "table": "fecs", "prefix": "198.18.0.0/24"}]
    requests += [{"command": "explain", **question} for question in questions]
    return [json.dumps(request).encode() for request in requests]


@target(_requests)
def control_request(data):
    commands = {
        "show": lambda table, prefix=None: None,
        "explain": lambda **arguments: read_question(arguments)[0].encode(),
    }
    with suppress(EldpError):
        command, arguments = parse_request(data, commands)
        command(**arguments)


_STATES = [{"ldp 198.19.0.1/32": 100_000}, [1 << 140, True, None, 0.5, "\u00e9"], 2**64 - 1]


@target(lambda: [state.encode(value).encode() for value in _STATES])
def saved_state(data):
    with suppress(state.Damaged, state.Newer):
        state.decode(data)


@target(lambda: [frame(16, *pair(99), ip(v, size=90), vlans=(5,)).encode() for v in (4, 6)])
def punted_frame(data):
    decoded = Frame.decode(data)
    if packet := decoded.ip:
        problems = [one for one in icmp.Problem if icmp.deserves_error(one, decoded, packet)]
        for problem in problems:
            icmp.error_packet(problem, packet.destination, packet, decoded.stack[:64], 1400)
        if problems and packet.source.version == 4:
            assert all(len(piece) <= 68 for piece in fragments(packet, 68))


def _isis_neighbors():
    """Router 1 has a LAN and a point-to-point link to router 2."""
    network = Segments()
    for number in (1, 2):
        network.start(number, "xy", padding=False)
        network.speakers[number].circuits.make_lan("x")
    return network.run(0.3)


def _isis_pdus():
    last = {pdu.encode()[4]: pdu.encode() for n, pdu in _isis_neighbors().sent if n == 2}
    return [five_protocols()[1][17:], *last.values()]


@target(_isis_pdus)
def isis_pdu(data):
    with suppress(DecodeError):
        pdus.decode(data)


@target(_isis_pdus)
def isis_neighbor(data):
    """A router takes it from a neighbour, answers, and says what it makes of that neighbour."""
    network = _isis_neighbors()
    network.carry(2, [("x", data), ("y", data)])
    network.run(0.1).notices(1)


def _isis_bodies():
    v6, label = Prefix.parse("2001:db8::1"), reachability.AdjacencySid(16, lan_neighbor=bytes(6))
    second_topology = Contents(
        topologies={0: 0, 2: 0},
        neighbors=[reachability.Neighbor(bytes(7), 1, msd=4, sids=(label,), topology=2)],
        prefixes=[reachability.Reach(v6, 1, reachability.PrefixSid(1), topology=2)],
        mappings=[reachability.Mapping(v6, 2, 3, topology=2)],
    )
    return [five_protocols()[1][17 + 27 :], encode_tlvs(second_topology.encode())]


@target(_isis_bodies)
def isis_lsp_body(data):
    """Apart from the PDU, whose checksum would stop nearly every mutation."""
    with suppress(DecodeError):
        tlvs = tuple(IsisCursor(data).tlvs())
        record = Record(pdus.Lsp(2, bytes(8), 1, 1), data, Contents.decode(tlvs), 0)
        for multi_topology in (False, True):
            System(bytes(7), [record], IsisConfig(bytes(6), (), multi_topology=multi_topology))


@target(lambda: [*_payloads(0, skip=20), *ldp_session.sample_pdus()])
def ldp_pdu(data):
    with suppress(DecodeError):
        ldp.decode_pdu(data)
    list(read_ldp(bytearray(data), ""))


@target(lambda: [b"".join(ldp_session.sample_pdus())])
def ldp_operational_session(data):
    """Whatever it answers must be well formed."""
    answers = ldp_session.answers_to(data)
    while size := ldp.pdu_size(answers):
        ldp.decode_pdu(answers[:size])
        answers = answers[size:]


def _rsvp_messages():
    net = rsvp_lab.Diamond.signalled()
    net.set_link(rsvp_lab.NORTH, rsvp_lab.TAIL, up=False)
    return [*_payloads(2, 3), *(rsvp.encode(message) for *_, message in net.log)]


@target(_rsvp_messages)
def rsvp_message(data):
    """From each side of a transit router, whose neighbours read all that it then says."""
    data = data[:2] + bytes(2) + data[4:]  # with no checksum
    with suppress(DecodeError):  # also of a message that has outgrown 64 kB
        with suppress(rsvp.UnknownCType):
            rsvp.decode(data)
        net = rsvp_lab.Diamond.signalled()
        for neighbour in (rsvp_lab.TAIL, rsvp_lab.HEAD):
            net.tell(neighbour, rsvp_lab.NORTH, data)
        net.wait(1)


def _bgp_messages():
    stream, found = bytearray(*_payloads(4, skip=20)), []
    stream += bgp.Open(65001, 9, IPv4Address(1), frozenset(bgp.Family)).encode()
    while message := bgp.take_message(stream):
        found.append(message[1])
    return found


@target(_bgp_messages)
def bgp_message(data):
    dialects = Dialect(), Dialect(False, True, frozenset(bgp.Family), path_ids=True)
    readers = [functools.partial(Update.decode, dialect=dialect) for dialect in dialects]
    for read in (*readers, bgp.Open.decode, bgp.Notification.decode):
        with suppress(bgp.BgpError):
            read(data)
    with suppress(bgp.BgpError):
        bgp.take_message(bytearray(bgp.MARKER + data))


_LINK_STATE = dict(link_state_of(sample_topology(), 65001))


def _bgp_updates():
    path = (Segment(2, (65002, 70_000)),)
    attributes = Attributes(as_path=path, aggregator=(70_000, A), communities=(1,))
    six = Prefix.parse("2001:db8::/48")
    announcements = (
        Announcement(bgp.Family.IPV4_UNICAST, A, attributes, {Prefix.of(B): ()}),
        Announcement(bgp.Family.IPV6_LABELED, A, attributes, {six: (16, 17)}),
        Announcement(bgp.Family.LINK_STATE, A, attributes, dict.fromkeys(_LINK_STATE, ())),
    )
    return [next(one.encode(Dialect(False)))[bgp.HEADER_SIZE :] for one in announcements]


@target(lambda: _bgp_messages() + _bgp_updates())
def bgp_update(data):
    """Whatever one neighbour sends, the others are told nothing faulty."""
    for dialect in (Dialect(), Dialect(four_byte_as=False)):
        router, families = Router(), tuple(bgp.Family)
        source = router.neighbor(families=families, reflector_client=True)
        others = [router.neighbor(asn, families=families) for asn in (65001, 65003)]
        with suppress(bgp.BgpError):
            router.take(source, Update.decode(data, dialect))
        for other in others:
            assert not any(told.fatal or told.discarded for told in router.updates(other))


@target(lambda: [bytes([len(key)]) + key + value for key, value in _LINK_STATE.items()])
def link_state(data):
    """One NLRI, after its length, and its attribute; they join a sound database."""
    builder, end = TopologyBuilder(), 1 + (data[0] if data else 0)
    for key, value in (_LINK_STATE | {data[1:end]: data[end:]}).items():
        builder.add(key, value, "")
    Planner(finish(builder.build()))


def _echoes():
    mapping = Mapping(
        Interface(B, B),
        1500,
        12,
        (DownstreamLabel(16002, 3), DownstreamLabel(7)),
        Multipath(Form.BOTH, labels=(256, 300), associated=(256, 300)),
        (FecChange(True, NilFec()),),
    )
    fecs = PrefixFec(Kind.LDP, Prefix.of(A)), NilFec(7), EntropyFec(99)
    arrival = Arrival(Interface(A, 7), (StackEntry(16, bottom=True),))
    return [Echo(fecs=fecs, mappings=(mapping,), arrival=arrival, pad=b"\2ab").encode(4)]


@target(_echoes)
def lsp_ping(data):
    for version in (4, 6):
        with suppress(DecodeError):
            Echo.decode(data, version)


@target(lambda: [Control(State.UP, 3, 1, 2, 1000, 1000).encode()])
def bfd_packet(data):
    with suppress(DecodeError):
        control = Control.decode(data)
        assert Control.decode(control.encode()) == control


def _captures():
    frames = five_protocols()
    return [pcapng(frames[:2]), gzip.compress(pcap(frames[:1])), *(pcap([f]) for f in frames)]


@target(_captures)
def capture_file(data):
    with suppress(NotACapture):
        json.dumps(audit(io.BufferedReader(io.BytesIO(data))).as_json())


target(ospf.packets)(ospf.ospf_packet)
target(ospf.bodies)(ospf.ospf_opaque_lsa)
target(ospf.answers)(ospf.ospfd_answer)
