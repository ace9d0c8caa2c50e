"""How a request is reworded for routers that know less than eldp."""

import asyncio
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.model.prefix import Prefix
from eldp.oam.dialects import negotiate
from eldp.oam.echo.fec import EntropyFec, Kind, NilFec, PrefixFec
from eldp.oam.echo.mapping import Interface, Mapping
from eldp.oam.echo.message import Code, Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.pinger import Reply

ROUTER = IPv4Address("198.19.0.1")
FEC = PrefixFec(Kind.LDP, Prefix.of(ROUTER))
OFFER = Multipath(Form.BOTH, (0x7F000100, 0x7F000101), (256, 257), address_form=Form.ADDRESS_MASK)
HOP = Mapping(Interface(ROUTER, ROUTER))
PING = Echo(fecs=(FEC, NilFec(7), EntropyFec(256)), pad=b"\1abc")
TRACE = replace(PING, mappings=(replace(HOP, multipath=OFFER),))


def exchange(request, respond):
    """Returns the requests as they were read, and the reply that counts."""
    asked = []

    async def ask(wording):
        asked.append(Echo.decode(wording.encode(4), 4))
        return (reply := respond(asked[-1])) and Reply(reply, ROUTER, 0, 0)

    reply = asyncio.run(negotiate(request, ask))
    return asked, reply and reply.echo


def transit(*forms, deprecated=False):
    """A router that balances by these multipath types, and knows no Entropy Label FEC."""

    def respond(request):
        if request.fecs != (FEC,) * len(request.fecs) or request.deprecated < deprecated:
            return Echo(code=Code.NOT_UNDERSTOOD)
        offer = request.mappings[0].multipath
        share = offer if offer.form in forms else Multipath()
        return Echo(code=Code.SWITCHED, mappings=(replace(HOP, multipath=share), HOP))

    return respond


@pytest.mark.parametrize("puzzled", [Code.NOT_UNDERSTOOD, Code.MALFORMED])
def test_a_ping_is_repeated_at_its_size_without_the_entropy_label_fec(puzzled):
    (first, second), reply = exchange(
        PING, lambda request: Echo(code=puzzled if request.fecs[1:] else Code.EGRESS)
    )
    assert (second.fecs, reply.code) == ((FEC,), Code.EGRESS)
    assert len(first.encode(4)) == len(second.encode(4))


@pytest.mark.parametrize("reply", [None, Echo(code=Code.NO_LABEL), Echo(code=Code.EGRESS)])
def test_silence_and_a_clear_answer_are_final(reply):
    assert exchange(TRACE, lambda _: reply) == ([TRACE], reply)


@pytest.mark.parametrize(
    ("request_", "respond", "forms", "shared"),
    [
        (TRACE, transit(9), [10, 9], 9),
        (TRACE, transit(8), [10, 9, 8], 8),
        (replace(TRACE, fecs=(FEC,)), transit(8), [10, 9, 8], 8),  # it overlooks type 10
        (replace(TRACE, fecs=(*PING.fecs, FEC)), transit(8, 9), [10, 8], 8),  # the EL is not last
        (TRACE, transit(8, deprecated=True), [10, 9, 8, 8], 8),
        (TRACE, transit(), [10, 9, 8], 0),
    ],
)
def test_rfc8012_7_a_trace_offers_what_the_router_can_share_out(request_, respond, forms, shared):
    asked, reply = exchange(request_, respond)
    assert [request.mappings[0].multipath.form for request in asked] == forms
    assert (reply.code, reply.mappings[0].multipath.form) == (Code.SWITCHED, shared)


def test_a_router_that_understands_no_wording_is_reported_as_such():
    assert exchange(TRACE, lambda _: Echo(code=Code.NOT_UNDERSTOOD))[1].code == Code.NOT_UNDERSTOOD
