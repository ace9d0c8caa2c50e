"""Route selection, and the resolution of one LSP over another."""

from ipaddress import ip_address

import pytest

from eldp.errors import CapacityError
from eldp.model.host import Host
from eldp.model.prefix import Prefix
from eldp.model.route import Over, Path, Route, Source
from eldp.rib.rib import Rib, Update

PE, CUSTOMER = Prefix.parse("198.19.0.9"), Prefix.parse("198.18.9.0/24")


def lsp(*labels):
    return Route((Path(ip_address("198.18.1.2"), "core0", labels),))


def announce(rib, source, prefix, route):
    return rib.commit(source, Update({prefix: route}), lambda change: None)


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
        rib.flush(lambda change: None)
        assert stacks(rib) == wanted


def test_routes_that_rest_on_each_other_resolve_to_nothing(rib):
    announce(rib, Source.BGP, CUSTOMER, Route((Over(PE.address, (16,)),)))
    announce(rib, Source.BGP, PE, Route((Over(CUSTOMER.address, (17,)),)))
    assert stacks(rib) == stacks(rib, PE) == []


def test_an_update_that_the_data_plane_refuses_is_undone(rib):
    def apply(change):
        if change.fecs[None].get(CUSTOMER):
            raise CapacityError("full")

    announce(rib, Source.STATIC, PE, lsp(10))
    with pytest.raises(CapacityError):
        rib.commit(Source.STATIC, Update({PE: lsp(11), CUSTOMER: lsp(12)}), apply)
    assert list(rib.fecs.best) == [PE] and stacks(rib, PE) == [(10,)]
