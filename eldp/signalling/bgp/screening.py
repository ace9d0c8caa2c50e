"""Which of a neighbour's well-formed routes are refused all the same."""

from bisect import bisect_right

from eldp.config.bgp import BgpConfig
from eldp.model.labels import FIRST_UNRESERVED, IMPLICIT_NULL, is_assignable
from eldp.model.prefix import NEVER_FORWARDED
from eldp.signalling.bgp.attributes import Attributes
from eldp.signalling.bgp.linkstate import LinkStateError, check_nlri
from eldp.signalling.bgp.next_hops import prefix_end
from eldp.signalling.bgp.nlri import Key, Labels

_SPECIAL = [bound for p in sorted(NEVER_FORWARDED) for bound in (int(p), prefix_end(p))]
"""Where each range of prefixes that are never forwarded starts and ends."""


def has_looped(attributes: Attributes, config: BgpConfig) -> bool:
    return (
        any(config.asn in asns for _, asns in attributes.as_path)
        or attributes.originator_id == int(config.identifier)
        or int(config.cluster_id) in attributes.cluster_list
    )


def refusal(key: Key, labels: Labels, msd: int) -> str:
    """Why the route is to be treated as withdrawn, if it is."""
    if isinstance(key, bytes):
        try:
            check_nlri(key)
        except LinkStateError as error:
            return str(error)
        return ""
    if bisect_right(_SPECIAL, key) % 2:
        return "it is never forwarded"
    if len(labels) == 1 <= msd and labels[0] >= FIRST_UNRESERVED:
        return ""
    if len(labels) > msd:
        return f"{len(labels)} labels are deeper than the MSD of {msd}"
    if IMPLICIT_NULL in labels and len(labels) > 1:
        return "implicit null among other labels"
    return "" if all(map(is_assignable, labels)) else "a reserved label"
