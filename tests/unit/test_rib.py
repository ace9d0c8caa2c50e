"""Route selection, and the resolution of one LSP over another."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from eldp.model.host import Host
from eldp.model.prefix import Prefix
from eldp.model.route import Over, Path, Route, Source
from eldp.rib.rib import Rib, Update
from eldp.steps import finish

PE, CUSTOMER = Prefix.parse("198.19.0.9"), Prefix.parse("198.18.9.0/24")


def lsp(*labels):
    return Route((Path(ip_address("198.18.1.2"), "core0", labels),))


def announce(rib, source, prefix, route):
    rib.update(source, Update({prefix: route}))
    return finish(rib.settle())


def stacks(rib, prefix=CUSTOMER):
    return [path.labels for path in rib.fecs.best[prefix].paths]


@pytest.fixture
def rib():
    return Rib(Host())


def test_the_preferred_source_wins_and_the_next_takes_over(rib):
    for source, label in ((Source.ISIS, 30), (Source.STATIC, 10), (Source.LDP, 20)):
        announce(rib, source, PE, lsp(label))
    for source, label in ((Source.STATIC, 10), (Source.LDP, 20), (Source.ISIS, 30)):
        assert stacks(rib, PE) == [(label,)]
        announce(rib, source, PE, None)
    assert not rib.fecs.best and not rib.entries()


def test_a_route_may_outrank_one_source_and_no_more(rib):
    announce(rib, Source.ISIS, PE, replace(lsp(30), outranks=Source.LDP))
    announce(rib, Source.LDP, PE, lsp(20))
    assert stacks(rib, PE) == [(30,)]
    announce(rib, Source.RSVP, PE, lsp(10))
    assert stacks(rib, PE) == [(10,)]


def test_a_losing_route_changes_nothing_in_the_data_plane(rib):
    announce(rib, Source.STATIC, PE, lsp(10))
    assert not announce(rib, Source.LDP, PE, lsp(20)).fecs


def test_a_route_follows_the_labels_and_the_elc_of_the_lsp_below_it(rib):
    announce(rib, Source.STATIC, CUSTOMER, Route((Over(PE.address, (24000,)),)))
    assert stacks(rib) == [] and "no LSP to" in rib.fecs.best[CUSTOMER].problem
    for labels in ((16, "EL"), (17,), ("EL",)):
        announce(rib, Source.LDP, PE, lsp(*labels))
        assert stacks(rib) == [(*labels, 24000)]


def test_rfc6790_8_3_a_service_may_decline_the_lsps_pair(rib):
    announce(rib, Source.LDP, PE, lsp(16, "EL"))
    announce(rib, Source.STATIC, CUSTOMER, Route((Over(PE.address, (24000,), entropy=False),)))
    assert stacks(rib) == [(16, 24000)]


def test_past_the_msd_pairs_go_from_the_top_and_then_the_path(rib):
    announce(rib, Source.LDP, PE, lsp(16, "EL"))
    announce(rib, Source.BGP, CUSTOMER, Route((Over(PE.address, (17, "EL")),)))
    for msd, wanted in (
        (6, [(16, "EL", 17, "EL")]),
        (5, [(16, 17, "EL")]),
        (3, [(16, 17)]),
        (1, []),
    ):
        rib.set_msd(msd)
        finish(rib.settle())
        assert stacks(rib) == wanted


def test_routes_that_rest_on_each_other_resolve_to_nothing(rib):
    announce(rib, Source.BGP, CUSTOMER, Route((Over(PE.address, (16,)),)))
    announce(rib, Source.BGP, PE, Route((Over(CUSTOMER.address, (17,)),)))
    assert stacks(rib) == stacks(rib, PE) == []


@pytest.mark.parametrize(
    ("source", "cover", "serves"),
    [
        (Source.LDP, "198.19.0.9/32", True),
        (Source.STATIC, "198.19.0.0/16", True),
        (Source.STATIC, "0.0.0.0/0", False),
        (Source.ISIS, "198.19.0.0/24", False),
        (Source.BGP, "198.19.0.8/31", False),
        (Source.HELD, "198.19.0.0/24", False),
        (Source.KERNEL, "0.0.0.0/0", False),
    ],
)
def test_an_lsp_that_ends_at_another_router_carries_nothing(rib, source, cover, serves):
    announce(rib, Source.STATIC, CUSTOMER, Route((Over(PE.address, (24000,)),)))
    announce(rib, source, Prefix.parse(cover), lsp(16))
    assert stacks(rib) == [(16, 24000)] * serves
    assert bool(rib.lsp_to(PE.address)) == serves


def test_a_configured_fec_serves_from_behind_a_learnt_one_that_merely_covers(rib):
    announce(rib, Source.BGP, CUSTOMER, Route((Over(PE.address, (24000,)),)))
    announce(rib, Source.STATIC, Prefix.parse("198.19.0.0/16"), lsp(16))
    announce(rib, Source.LDP, Prefix.parse("198.19.0.0/24"), lsp(17))
    assert stacks(rib) == [(16, 24000)]


def test_a_change_of_an_lsp_is_one_entry_however_many_routes_lie_over_it(rib):
    routes = {
        Prefix.parse(f"198.18.{n}.0/24"): Route((Over(PE.address, (1000 + n, 2000 + n)),))
        for n in range(200)
    }
    rib.update(Source.BGP, Update(routes))
    announce(rib, Source.LDP, PE, lsp(16))
    change = announce(rib, Source.LDP, PE, lsp(17, "EL"))
    assert len(change.rerouted) == 1 and list(change.fecs[None]) == [PE]
    assert stacks(rib) == [(17, "EL", 1009, 2009)]
    assert not announce(rib, Source.LDP, Prefix.parse("198.19.1.1"), lsp(18)).rerouted


def test_a_replacement_withdraws_only_after_it_has_added(rib):
    announce(rib, Source.STATIC, PE, lsp(10))
    steps = list(rib.replacement(Source.STATIC, Update({CUSTOMER: lsp(11)})))
    assert [step.fecs for step in steps if step] == [{CUSTOMER: lsp(11)}, {PE: None}]
