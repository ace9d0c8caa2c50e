"""What BGP and BGP-LS advertise, in a session or in a BMP feed (RFC 7854)."""

import struct
from collections.abc import Iterator
from ipaddress import ip_address

from eldp.audit.report import Advertisement, Finding, Problem
from eldp.model.advertised import BASE_MSD, ERLD_MSD
from eldp.signalling.bgp import elc, linkstate, messages
from eldp.signalling.bgp.linkstate import Kind, LinkStateError, Nlri, Tlvs, Type
from eldp.signalling.bgp.messages import MARKER, BgpError, Family
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.update import Announcement, Update

_EXTENDED_SIZE = 0xFFFF  # RFC 8654
_DIALECTS = [
    Dialect(four_byte_as, False, frozenset(stacked), path_ids, any_next_hop=True)
    for path_ids in (False, True)
    for stacked in (Family, ())
    for four_byte_as in (True, False)
]
"""A capture seldom holds the OPENs, so the first that makes sense of an UPDATE is taken."""

_BMP_HEADER = struct.Struct("!BIB")
_BMP_PEER = struct.Struct("!xB8x16s16x")
_BMP_ROUTE_MONITORING, _BMP_IPV6_PEER = 0, 0x80


def read_session(buffer: bytearray, sender: str) -> Iterator[Finding]:
    """Consumes the whole messages in `buffer`, and skips to a marker where it is out of step."""
    while True:
        try:
            found = messages.take_message(buffer, _EXTENDED_SIZE)
        except BgpError:
            start = buffer.find(MARKER, 1)
            del buffer[: start if start > 0 else -len(MARKER)]
            continue
        if found is None:
            return
        if found[0] is messages.Kind.UPDATE:
            yield from _read_update(found[1], sender)


def looks_like_bmp(data: bytes) -> bool:
    if len(data) < _BMP_HEADER.size:
        return False
    version, size, kind = _BMP_HEADER.unpack_from(data)
    return bool(version == 3 and _BMP_HEADER.size <= size <= 2 * _EXTENDED_SIZE and kind <= 6)


def read_bmp(buffer: bytearray, sender: str) -> Iterator[Finding]:
    """The routes count as advertised by the monitored router's peer."""
    while len(buffer) >= _BMP_HEADER.size:
        if not looks_like_bmp(bytes(buffer[: _BMP_HEADER.size])):
            buffer.clear()  # the next segment may start a message
            return
        _, size, kind = _BMP_HEADER.unpack_from(buffer)
        if len(buffer) < size:
            return
        body = buffer[_BMP_HEADER.size : size]
        del buffer[:size]
        if kind == _BMP_ROUTE_MONITORING and len(body) > _BMP_PEER.size:
            flags, address = _BMP_PEER.unpack_from(body)
            peer = ip_address(address if flags & _BMP_IPV6_PEER else address[12:])
            yield from read_session(body[_BMP_PEER.size :], str(peer) if int(peer) else sender)


def _read_update(body: bytes, sender: str) -> Iterator[Finding]:
    problems = []
    for dialect in _DIALECTS:
        try:
            update = Update.decode(body, dialect)
        except BgpError as error:
            problems.append(str(error))
            continue
        if not update.fatal:
            yield from (Problem("bgp", problem) for problem in update.discarded)
            for announcement in update.announced:
                yield from _read_announcement(announcement, sender)
            return
        problems.append(update.fatal)
    yield Problem("bgp", problems[0])


def _read_announcement(announcement: Announcement, sender: str) -> Iterator[Finding]:
    family, _, attributes, routes = announcement
    if family is Family.LINK_STATE:
        for key in routes:
            try:
                assert isinstance(key, bytes)
                yield from _read_link_state(key, attributes.link_state or b"")
            except LinkStateError as error:
                yield Problem("bgp-ls", str(error))
    elif (claims := attributes.characteristics or attributes.legacy_elc) or family.labelled:
        granted, why_not, _ = elc.judge(announcement)
        note = why_not if claims and why_not else None
        for prefix, labels in routes.items():
            yield Advertisement("bgp", sender, str(prefix), labels, granted, note=note)


def _read_link_state(key: bytes, attribute: bytes) -> Iterator[Advertisement]:
    if not Kind.NODE <= int.from_bytes(key[:2]) <= Kind.IPV6_PREFIX:
        return
    nlri, tlvs = Nlri.decode(key), Tlvs.decode(attribute)
    router = linkstate.format_node(nlri.node())
    if nlri.kind == Kind.NODE:
        depths = tlvs.msd(Type.NODE_MSD)
        erld, msd = depths.get(ERLD_MSD), depths.get(BASE_MSD)
        subject = f"node {tlvs.text(Type.NODE_NAME)}".strip()
        yield Advertisement("bgp-ls", router, subject, erld=erld, msd=msd)
    elif nlri.kind != Kind.LINK:
        yield Advertisement("bgp-ls", router, str(nlri.prefix), elc=nlri.elc(tlvs))
    elif (msd := tlvs.msd(Type.LINK_MSD).get(BASE_MSD)) is not None:
        far = linkstate.format_node(nlri.node(Type.REMOTE_NODE))
        yield Advertisement("bgp-ls", router, f"link to {far}", msd=msd)
