"""Peels a captured frame down to its label stacks, and to the IP packet or IS-IS PDU within."""

from collections.abc import Callable, Iterator

from eldp.model.labels import StackEntry, decode_stack
from eldp.model.packet import ETH_IPV4, ETH_IPV6, ETH_MPLS, ETH_QINQ, ETH_VLAN, UDP, IpPacket
from eldp.signalling.isis import pdus

Layer = tuple[int, bytes]
"""An EtherType, and what it introduces."""

MAX_STACK = 64
"""A deeper stack counts as cut off."""

_MAX_LAYERS = 16
_ETH_IP, _ETH_ISIS, _UNKNOWN = 0x10000, 0x10001, 0x10002  # what has no EtherType of its own
_ETH_MPLS_UPSTREAM, _ETH_PPPOE, _ETH_BRIDGED, _ETH_OLD_QINQ = 0x8848, 0x8864, 0x6558, 0x9100
_GRE, _MPLS_IN_IP, _IP_IN_IP = 47, 137, (4, 41)
_MPLS_IN_UDP, _VXLAN = 6635, 4789
_PPP = {0x21: _ETH_IP, 0x57: _ETH_IP, 0x23: _ETH_ISIS, 0x281: ETH_MPLS, 0x283: ETH_MPLS}


def _typed(data: bytes, type_at: int, payload_at: int) -> Layer:
    return int.from_bytes(data[type_at : type_at + 2]), data[payload_at:]


def _ethernet(data: bytes) -> Layer:
    return _typed(data, 12, 14)


def _ppp(data: bytes) -> Layer:
    data = data.removeprefix(b"\xff\x03")
    size = 1 if int.from_bytes(data[:1]) & 1 else 2  # a compressed protocol field is odd
    return _PPP.get(int.from_bytes(data[:size]), _UNKNOWN), data[size:]


def _cisco_hdlc(data: bytes) -> Layer:
    return (_ETH_ISIS, data[5:]) if data[2:4] == b"\xfe\xfe" else _typed(data, 2, 4)


def _cooked(layer: Layer) -> Layer:
    """Linux gives every LLC frame the type 4, and one that it sends may keep its length."""
    return (pdus.ETH_JUMBO_LLC, layer[1]) if layer[0] < 0x600 else layer


def _juniper_ethernet(data: bytes) -> Layer:
    """A magic number, flags and perhaps extensions come first; the frame may have lost its own."""
    flags = int.from_bytes(data[3:4])
    data = data[6 + int.from_bytes(data[4:6]) :] if flags & 0x80 else data[4:]
    if not flags & 0x02:
        return _ethernet(data)
    return {2: _ETH_IP, 6: _ETH_IP, 5: ETH_MPLS, 10: _ETH_ISIS}.get(
        int.from_bytes(data[:4], "little"), _UNKNOWN
    ), data[4:]


LINK_TYPES: dict[int, Callable[[bytes], Layer]] = {
    1: _ethernet,
    104: _cisco_hdlc,
    113: lambda data: _cooked(_typed(data, 14, 16)),
    276: lambda data: _cooked(_typed(data, 0, 20)),
    178: _juniper_ethernet,
    219: lambda data: (ETH_MPLS, data),
    **dict.fromkeys((9, 50), _ppp),
    **dict.fromkeys((0, 108), lambda data: (_ETH_IP, data[4:])),
    **dict.fromkeys((101, 228, 229), lambda data: (_ETH_IP, data)),
}


def peel(link_type: int, frame: bytes) -> Iterator[list[StackEntry] | IpPacket | bytes]:
    """Each label stack from the outside in, then the innermost IP packet or an IS-IS PDU."""
    ethertype, data = LINK_TYPES[link_type](frame)
    for _ in range(_MAX_LAYERS):
        if ethertype in (ETH_VLAN, ETH_QINQ, _ETH_OLD_QINQ):
            ethertype, data = _typed(data, 2, 4)
        elif ethertype == _ETH_PPPOE:
            ethertype, data = _ppp(data[6:])
        elif ethertype == _ETH_BRIDGED:
            ethertype, data = _ethernet(data)
        elif ethertype in (ETH_MPLS, _ETH_MPLS_UPSTREAM):
            stack, _ = decode_stack(data[: 4 * MAX_STACK])
            yield stack
            ethertype, data = _ETH_IP, data[4 * len(stack) :]
        elif ethertype in (ETH_IPV4, ETH_IPV6, _ETH_IP):
            if (packet := IpPacket.decode(data)) is None or packet.later_fragment:
                return
            if (inner := _tunnelled(packet)) is None:
                yield packet
                return
            ethertype, data = inner
        else:
            pdu = data if ethertype == _ETH_ISIS else pdus.unframe(ethertype, data)
            if pdu and pdu.startswith(b"\x83"):
                yield pdu
            return


def _tunnelled(packet: IpPacket) -> Layer | None:
    data = packet.payload
    if packet.protocol == UDP:
        port = int.from_bytes(data[2:4])
        if port in (_MPLS_IN_UDP, _VXLAN):
            return (ETH_MPLS, data[8:]) if port == _MPLS_IN_UDP else (_ETH_BRIDGED, data[16:])
    elif packet.protocol == _GRE and data:
        ethertype, data = _typed(data, 2, 4 + 4 * (data[0] & 0xB0).bit_count())
        return _ETH_ISIS if ethertype == 0xFE else ethertype, data
    elif packet.protocol == _MPLS_IN_IP or packet.protocol in _IP_IN_IP:
        return ETH_MPLS if packet.protocol == _MPLS_IN_IP else _ETH_IP, data
    return None
