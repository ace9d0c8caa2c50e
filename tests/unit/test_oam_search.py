"""The search for paths, in networks whose routers do things that eldp's own do not."""

import asyncio
from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from eldp.model.prefix import Prefix
from eldp.oam.echo.fec import Kind, NilFec, PrefixFec
from eldp.oam.echo.mapping import Arrival, DownstreamLabel, FecChange, Flag, Interface, Mapping
from eldp.oam.echo.message import Code, Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.search import BLOCK, MAX_SILENT, Answer, Branch, Search, Way

FEC = PrefixFec(Kind.LDP, Prefix.parse("198.19.0.1"))
LABELS = tuple(map(DownstreamLabel, (16, 7, 16)))


def address(ttl, link):
    return IPv4Address(f"198.18.{ttl}.{link}")


def search(
    choosers,
    *,
    slow=(),
    silent=(),
    vague=(),
    dead=None,
    changes=(),
    max_ttl=30,
    fecs_seen=None,
    edit=lambda reply: reply,
):
    """Router N sends a key down link `choosers[N - 1](key)`, of two. The egress follows."""
    missed = Counter(slow)

    async def ask(way, keys, ttl):
        if missed[ttl]:
            missed[ttl] -= 1
            return None
        ttl = min(ttl, len(choosers) + 1)
        links = [0] + [choose(keys[0]) for choose in choosers[: ttl - 1]]
        if ttl in silent or dead in enumerate(links, 1):
            return None
        if fecs_seen is not None:
            fecs_seen[ttl] = way.fecs
        here = address(ttl, links[-1])
        arrival, mappings = Arrival(Interface(here, here), ()), []
        for link in (0, 1) if ttl <= len(choosers) else ():
            share = tuple(
                key for key in keys if choosers[ttl - 1](key) == link and ttl not in vague
            )
            there, offer = address(ttl + 1, link), Multipath(Form.BOTH, labels=share)
            change = changes[ttl - 1] if changes else ()
            mappings.append(
                Mapping(Interface(there, there), 0, Flag.BY_LABEL, LABELS, offer, change)
            )
        code = Code.SWITCHED if mappings else Code.EGRESS
        return Answer(edit(Echo(code=code, mappings=tuple(mappings), arrival=arrival)), here, 0)

    root = Branch(address(1, 0), Way((FEC,), None, labelled=True))

    async def first_hops(block):
        return {root: list(block)}

    asyncio.run(Search(ask, max_ttl).run(first_hops))
    return list(root.paths())


def bit(number):
    return lambda key: key >> number & 1


def links_of(path):
    return [hop.address and hop.address.packed[-1] for hop in path[1:]]


def test_every_key_of_a_path_takes_that_path():
    choosers = [bit(0), bit(1), bit(2)]
    paths = search(choosers)
    assert len(paths) == 8
    for path in paths:
        assert path[-1].ok and path[-1].way.pinned
        assert all([choose(key) for choose in choosers] == links_of(path) for key in path[-1].keys)


def test_more_keys_are_offered_until_a_rare_path_has_one():
    common, rare = search([lambda key: int(key == 9 * BLOCK)])
    assert (len(common[-1].keys), rare[-1].keys, rare[-1].ok) == (BLOCK, [9 * BLOCK], True)


def test_a_next_hop_that_no_key_takes_is_left_untested():
    assert [bool(path[-1].keys) for path in search([lambda key: 0])] == [True, False]


def test_rfc8029_4_8_the_search_goes_on_past_silent_routers():
    paths = search([bit(0), bit(1), bit(2)], silent={2})
    assert len({tuple(links_of(path)) for path in paths if path[-1].ok}) == len(paths) == 8
    straight = [lambda key: 0] * (MAX_SILENT + 1)
    assert search(straight, silent=range(1, MAX_SILENT + 1))[0][-1].ok
    assert search(straight, silent=range(1, MAX_SILENT + 2))[0][-1].problem == "no reply"


@pytest.mark.parametrize(("slow", "silent"), [([3], ()), ([3, 3, 4, 4, 5], ()), ([2, 2], {1})])
def test_lost_replies_add_no_hops(slow, silent):
    paths = search([bit(0), bit(1)], slow=slow, silent=silent)
    assert sorted(map(links_of, paths)) == [[0, 0], [0, 1], [1, 0], [1, 1]]


def test_a_router_that_does_not_share_the_keys_out_is_sampled():
    assert [path[-1].ok for path in search([bit(0), bit(1)], vague={1})] == [True] * 4


def test_a_dead_link_ends_its_paths_even_behind_a_silent_router():
    broken = [path for path in search([bit(0), bit(1)], dead=(2, 1)) if not path[-1].ok]
    assert [(links_of(path), path[-1].problem) for path in broken] == [([1], "no reply")]
    broken = [path for path in search([bit(0), bit(1)], dead=(2, 1), silent={1}) if not path[-1].ok]
    assert [links_of(path) for path in broken] == [[None]]


def test_a_path_with_no_end_is_given_up():
    assert search([lambda key: 0] * 9, max_ttl=4)[0][-1].problem == "no end within 4 hops"


def test_rfc8029_4_6_the_fec_stack_follows_its_changes():
    seen, changes = {}, [(FecChange(True, NilFec()),), (FecChange(push=False),)]
    search([bit(0), bit(1)], changes=changes, fecs_seen=seen)
    assert seen == {1: (FEC,), 2: (NilFec(), FEC), 3: (FEC,)}


@pytest.mark.parametrize(("code", "ok"), [(Code.SEE_MAPPINGS, False), (Code.SWITCHED, True)])
def test_rfc8029_3_4_a_mappings_own_return_code_counts_only_under_code_14(code, ok):
    def edit(reply):
        codes = Code.SWITCHED, Code.NO_MPLS_FORWARDING
        mappings = tuple(replace(m, code=n) for m, n in zip(reply.mappings, codes, strict=False))
        return replace(reply, code=code, mappings=mappings) if mappings else reply

    sound, other = (path[-1] for path in search([bit(0)], edit=edit))
    assert sound.ok and other.keys and other.ok == ok
    assert other.problem == ("" if ok else "label switched, but no MPLS forwarding")
