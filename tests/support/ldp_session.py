"""An operational LDP session with a prefix and a pseudowire, and what a peer may say in it."""

from ipaddress import IPv4Address

from eldp.config.ldp import LdpConfig
from eldp.config.services import SignalledPseudowire
from eldp.model.prefix import Prefix
from eldp.signalling.ldp import codec
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.discovery import Discovery
from eldp.signalling.ldp.messages import (
    Addresses,
    FlowLabel,
    Hello,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    PwFec,
    PwMessage,
    PwStatus,
    Status,
)
from eldp.signalling.ldp.neighbour import Neighbour
from eldp.signalling.ldp.peer import Binding
from eldp.signalling.ldp.session import Counts, Session
from eldp.signalling.ldp.wire import FarEnd, Wire

US, THEM = (LdpId(IPv4Address(f"198.19.0.{n}")) for n in (1, 2))
FEC = Prefix.parse("198.18.9.0/24")
GENERALIZED_MAPPING = bytes.fromhex(
    "0400 001d 00000001 0100 000d 81 0005 09 0100 0101 0a 0102 0b0c 0200 0004 00000010"
)


def pdu(*messages, sender=THEM):
    encoded = [m if isinstance(m, bytes) else codec.encode_message(m, 9) for m in messages]
    return codec.encode_pdus(sender, encoded)


def sample_pdus():
    wire = PwFec(5, 100, True, 1, mtu=1500, vlan=7, flow_label=FlowLabel.BOTH)
    kinds = Kind.LABEL_MAPPING, Kind.LABEL_REQUEST, Kind.LABEL_WITHDRAW, Kind.LABEL_RELEASE
    return [
        pdu(Hello(15, transport=THEM.lsr, sequence=1), Addresses((THEM.lsr,))),
        pdu(*(LabelMessage(kind, (FEC,), 16) for kind in kinds)),
        *(pdu(PwMessage(kind, wire, 17, PwStatus(0), Status.WRONG_C_BIT)) for kind in kinds),
        pdu(PwMessage(Kind.NOTIFICATION, wire._replace(id=None), pw_status=PwStatus.STANDBY)),
        pdu(GENERALIZED_MAPPING),
    ]


def answers_to(data):
    counts, wire = Counts(), Wire(SignalledPseudowire("ce0", THEM.lsr, 100, True, True), 1000)
    bindings = Bindings(counts.errors, 4)
    bindings.bind(FEC, Binding(16))
    discovery = Discovery(LdpConfig(US.lsr, US.lsr))
    neighbour = Neighbour(THEM, THEM.lsr, discovery, bindings, lambda *_: 0)
    session = Session(US, Initialization(180, THEM), neighbour, counts, 0)
    for _ in session.feed(pdu(Initialization(180, US), KeepAlive()) + data, 0):
        wire.negotiate(None, FarEnd(neighbour.peer.pseudowires))
        for message in neighbour.peer.news(frozenset(), bindings.local, 9):
            session.send(message)
    return session.take_output(0)
