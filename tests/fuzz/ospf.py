"""The targets for OSPF: its packets, and each kind of answer that ospfd gives."""

from contextlib import suppress

from eldp.audit.ospf import read_packet
from eldp.errors import EldpError
from eldp.model.packet import Frame
from eldp.model.route import Path
from eldp.placement.planner import Planner
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.signalling.ospf.mirror import Mirror
from eldp.signalling.ospf.routing import compute
from eldp.steps import finish
from tests.support import ospf
from tests.support.ospfd import PLAIN, Ospfd

_LAN = {n: (ospf.TRANSIT, "198.18.0.2", f"198.18.0.{n}", 10) for n in (1, 2)}
_LSAS = [
    *ospf.chain(2),
    *(ospf.router_lsa(n, ospf.link(n, 3 - n), _LAN[n]) for n in _LAN),
    ospf.network_lsa(2, "198.18.0.2", 1, 2),
    ospf.extended_link(1, ospf.link(1, 2), ospf.adjacency_sid(50), ospf.tlv(6, b"\1\5")),
    ospf.extended_prefix(2, flags=ospf.ELC, area=None),
    ospf.information(2, range(16, 99), name="too long for FRR to show" * 3),
]
_OPAQUE = [lsa for lsa in _LSAS if lsa.type >= 10]


def _use(network):
    hops = [Path(link.remote_address, link.dev) for link, _ in network.exits]
    finish(compute(network, lambda prefix: hops))
    Planner(network.topology)
    list(link_state_of(network.topology, 65001))


def packets():
    return [Frame.decode(frame).ip.payload for frame in ospf.sample_frames()]


def ospf_packet(data):
    list(read_packet(data))


def bodies():
    return [bytes([n]) + lsa.body for n, lsa in enumerate(_OPAQUE)]


def ospf_opaque_lsa(data):
    """The first byte says whose body follows. No neighbour's LSA makes ospfd's answer nonsense."""
    lsa = _OPAQUE[int.from_bytes(data[:1]) % len(_OPAQUE)]
    _use(Ospfd(*_LSAS, lsa._replace(body=data[1:])).network())


def answers():
    (ospfd := Ospfd(*_LSAS)).plain = PLAIN
    ospfd.network()
    return [bytes([n]) + text.encode() for n, text in enumerate(ospfd.ask(ospfd.commands[:]))]


def ospfd_answer(data):
    """The first byte says which answer of a reading the rest replaces."""
    ospfd, place = Ospfd(*_LSAS), int.from_bytes(data[:1])

    def ask(commands):
        numbered = enumerate(ospfd.ask(commands), len(ospfd.commands) - len(commands))
        return [data[1:].decode(errors="replace") if n == place else text for n, text in numbered]

    with suppress(EldpError):
        _use(ospfd.network(Mirror(ask)))
