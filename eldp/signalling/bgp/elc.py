"""Whether a route's attributes grant the entropy label capability (RFC 6790 section 5.2)."""

from dataclasses import replace
from typing import NamedTuple

from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.update import Announcement


class Verdict(NamedTuple):
    granted: bool
    why_not: str
    attributes: Attributes
    """Without those that must not be passed on."""


def judge(announcement: Announcement, *, legacy: bool = False) -> Verdict:
    """Attribute 39 names its next hop, which shows up a router that changed it unawares.

    Attribute 28 does not, and so counts only from a `legacy` neighbour (RFC 7447).
    """
    family, next_hop, attributes, _ = announcement
    claim, why_not = attributes.characteristics, ""
    if claim is None:
        why_not = "attribute 28 is deprecated" if attributes.legacy_elc else "no attribute 39"
    elif claim.next_hop != next_hop:
        why_not = f"attribute 39 is for the next hop {claim.next_hop}, not {next_hop}"
    elif claim.family is not family:
        why_not = "attribute 39 is for another address family"
    elif claim.elc and not family.labelled:
        why_not = "the route has no label"
    if why_not:
        claim = None
    elif claim and not claim.elc:
        why_not = "attribute 39 holds no ELCv3"
    honoured = legacy and attributes.legacy_elc and family.labelled
    if attributes.legacy_elc or claim is not attributes.characteristics:
        attributes = replace(attributes, legacy_elc=False, characteristics=claim)
    return Verdict(honoured or not why_not, "" if honoured else why_not, attributes)
