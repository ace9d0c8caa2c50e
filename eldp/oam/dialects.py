"""Asks again in older terms, for a router that lacks RFC 8012 or even RFC 8029's mappings."""

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace

from eldp.model.labels import ELI
from eldp.oam.echo.fec import EntropyFec, NilFec
from eldp.oam.echo.message import Code, Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.pinger import Reply

_FEC_SIZE = 8  # of a Nil or an Entropy Label FEC
_PUZZLED = (Code.MALFORMED, Code.NOT_UNDERSTOOD)


async def negotiate(request: Echo, ask: Callable[[Echo], Awaitable[Reply | None]]) -> Reply | None:
    """The first reply that tells all; failing that, the first that tells anything."""
    replies: list[Reply] = []
    understood = None
    for wording in _wordings(request):
        if (understood and wording.deprecated) or (reply := await ask(wording)) is None:
            break
        replies.append(reply)
        if reply.echo.code not in _PUZZLED:
            if not _withholds_shares(request, reply.echo):
                return reply
            understood = understood or reply
    return understood or next(iter(replies), None)


def without_pair(request: Echo) -> Echo:
    """With no FECs for the ELI and the EL. If it is padded, it keeps its size."""
    fecs = (fec for fec in request.fecs if not isinstance(fec, EntropyFec) and fec != NilFec(ELI))
    kept = tuple(fecs)
    filling = bytes(_FEC_SIZE * (len(request.fecs) - len(kept)))
    return replace(request, fecs=kept, pad=request.pad and request.pad + filling)


def _wordings(request: Echo) -> Iterator[Echo]:
    yield request
    plain = without_pair(request)
    if not request.mappings:
        if plain != request:
            yield plain
        return
    (mapping,) = request.mappings
    offer = mapping.multipath

    def offering(multipath: Multipath) -> Echo:
        return replace(plain, mappings=(replace(mapping, multipath=multipath),))

    # To such a router a set of labels is for the bottom of the stack (RFC 8012 section 2).
    if offer.labels and not any(isinstance(fec, EntropyFec) for fec in request.fecs[:-1]):
        yield offering(Multipath(Form.LABEL_MASK, labels=offer.labels))
    yield (by_address := offering(replace(offer, form=offer.address_form, labels=())))
    yield replace(by_address, deprecated=True)


def _withholds_shares(request: Echo, reply: Echo) -> bool:
    """Whether it names several next hops, but not which of several keys go to which."""
    several = any(len(mapping.multipath.addresses) > 1 for mapping in request.mappings)
    shared = any(m.multipath.labels or m.multipath.addresses for m in reply.mappings)
    return several and len(reply.mappings) > 1 and not shared
