"""What a Path or a Resv must be like to be taken, and which of its objects are passed on."""

from eldp.model.labels import IMPLICIT_NULL, is_assignable
from eldp.model.packet import ETH_IPV4, ETH_IPV6, ETH_MPLS
from eldp.signalling.rsvp import intserv
from eldp.signalling.rsvp.layouts import CTYPES
from eldp.signalling.rsvp.messages import Flow, Path, Problem
from eldp.signalling.rsvp.objects import (
    ATTRIBUTE_FLAGS,
    Class,
    Object,
    RsvpError,
    attribute_tlvs,
    set_bits,
)
from eldp.signalling.rsvp.routing import Neighbour, Refusal, Router

_MAY_IGNORE, _MUST_FORWARD = 0x80, 0xC0  # the top bits of a class (RFC 2205 section 3.10)
_PASSED_ON = (Class.POLICY_DATA, Class.LSP_REQUIRED_ATTRIBUTES)
_KNOWN = (*_PASSED_ON, Class.SCOPE, Class.RESV_CONFIRM)
_PAYLOADS = (ETH_IPV4, ETH_IPV6, ETH_MPLS)


def forwarded(objects: tuple[Object, ...]) -> tuple[Object, ...]:
    return tuple(o for o in objects if o.number >= _MUST_FORWARD or o.number in _PASSED_ON)


def check_objects(objects: tuple[Object, ...]) -> None:
    """Refuses what must be understood and is not."""
    for each in objects:
        if each.number in CTYPES:
            raise Refusal(Problem.UNKNOWN_OBJECT_CTYPE, each.code)
        if each.number < _MAY_IGNORE and each.number not in _KNOWN:
            raise Refusal(Problem.UNKNOWN_OBJECT_CLASS, each.code)


def check_path(path: Path, source: Neighbour, router: Router) -> None:
    if not router.is_adjacent(source):
        raise Refusal(Problem.NON_RSVP_ROUTER)
    check_objects(path.others)
    required = (each for each in path.others if each.number == Class.LSP_REQUIRED_ATTRIBUTES)
    if first := next(required, None):  # no other counts (RFC 5420 section 9)
        _check_required(first)
    if not intserv.is_sound(path.tspec):
        raise Refusal(Problem.BAD_TSPEC)
    if path.adspec and not intserv.is_sound(path.adspec):
        raise Refusal(Problem.BAD_ADSPEC)
    if router.owns(path.sender.address) or router.is_recorded_in(path.record):
        raise Refusal(Problem.ROUTING_LOOP)
    if (route := path.route) is not None:
        if not route or route[0].prefix is None:
            raise Refusal(Problem.BAD_EXPLICIT_ROUTE, route=route or None)
        if not route[0].loose and not router.is_part_of(route[0]):
            raise Refusal(Problem.BAD_INITIAL_SUBOBJECT)
    if router.owns(path.session.endpoint) and path.l3pid not in _PAYLOADS:
        raise Refusal(Problem.UNSUPPORTED_L3PID)


def check_flow(flow: Flow, path: Path) -> None:
    """A penultimate hop must know what it uncovers (RFC 3209 section 4.1.1.2)."""
    check_objects(flow.others)
    cannot_pop = flow.label == IMPLICIT_NULL and path.l3pid not in _PAYLOADS
    if flow.label is None or not is_assignable(flow.label) or cannot_pop:
        raise Refusal(Problem.UNACCEPTABLE_LABEL)


def _check_required(attributes: Object) -> None:
    """RFC 5420 section 5.2. No attribute can be required of this router."""
    if attributes.ctype != 1:
        raise Refusal(Problem.UNKNOWN_OBJECT_CTYPE, attributes.code)
    try:
        for kind, value in attribute_tlvs(attributes.body):
            if kind != ATTRIBUTE_FLAGS:
                raise Refusal(Problem.UNKNOWN_ATTRIBUTES_TLV, kind)
            if bits := set_bits(value):
                raise Refusal(Problem.UNKNOWN_ATTRIBUTES_BIT, min(bits[0], 0xFFFF))
    except RsvpError:
        raise Refusal(Problem.UNKNOWN_ATTRIBUTES_TLV) from None
