"""TI-LFA's repair lists and pairs by example, and what is announced when."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from eldp.config.isis_prefixes import SidRange
from eldp.model.labels import EL
from eldp.model.prefix import Prefix
from eldp.model.route import Source
from eldp.router.announcer import Announcer
from eldp.router.scheduler import Scheduler
from eldp.signalling.isis import routing
from eldp.signalling.isis.reachability import SidFlag
from eldp.signalling.isis.table import RoutingTable
from eldp.signalling.isis.tilfa.backups import protect
from eldp.signalling.isis.tilfa.protection import ON_DETOUR, Protection
from eldp.steps import finish
from tests.support.sr_network import Network, Router, prefix


def network(*links, **special):
    """Each link is two routers, and a metric if that is not 10."""
    routers = {n: special.get(f"r{n}", Router()) for link in links for n in link[:2]}
    return Network(routers, [dict.fromkeys(link[:2], (*link, 10)[2]) for link in links])


def backups(made, to):
    """Router 1's stacks for a prefix, as its ingress and in transit."""
    tables = made.tables(1)
    routes = tables.fecs[prefix(to)], tables.labels[1000 + to]
    return [list(route.paths[0].backup.labels) for route in routes]


def adjacency(made, source, target):
    return next(h.label(4) for h in made.hops if (h.source, h.target) == (source, target))


def test_rfc9855_5_figure_1():
    s, n1, d, n2, n3, r1, r2, r3 = range(1, 9)
    near = [(s, n1), (n1, d), (s, n2), (n2, r1), (n1, r1), (n1, r2), (d, r3)]
    far = [(s, n3), (n3, r1), (r1, r2), (r2, r3)]
    made = network(*near, *((*ends, 1000) for ends in far))
    repair = [4000 + r1, adjacency(made, r1, r2), adjacency(made, r2, r3)]
    assert backups(made, d) == [[*repair, 8000 + d, EL], [*repair, 8000 + d]]
    assert made.tables(s).fecs[prefix(d)].note == "node"


@pytest.mark.parametrize(
    ("special", "ingress", "transit"),
    [
        ({}, [6004, 4002, EL], [6004, 4002]),
        ({"r5": Router(erld=3)}, [6004, EL, 4002, EL], [6004, EL, 4002]),
        ({"r5": Router(erld=3), "r1": Router(msd=5)}, [6004, 4002, EL], [6004, EL, 4002]),
        ({"r1": Router(msd=3)}, [6004, 4002], [6004, 4002]),
        ({"r5": Router(erld=3), "r4": Router(erld=None)}, [6004, 4002, EL], [6004, 4002]),
        ({"r5": Router(erld=3), "r2": Router(erld=None)}, [6004, 4002], [6004, 4002]),
    ],
    ids=["deep", "shallow", "room for one", "no room", "incapable midway", "incapable end"],
)
def test_rfc8662_7_pairs_on_a_ring(special, ingress, transit):
    assert backups(Network.ring(6, **special), 2) == [ingress, transit]


@pytest.mark.parametrize("egress", [Router(), Router(erld=None)], ids=["capable", "incapable"])
def test_a_router_that_chooses_is_given_a_pair_whatever_the_packet_carries(egress):
    made = network((1, 2), (2, 3), (3, 4), (4, 5), (4, 5), (5, 6), (6, 1), r2=egress)
    assert backups(made, 2)[1] == [6004, EL, 4002]


def test_a_label_that_is_not_popped_early_counts_against_the_erld_of_its_owner():
    links = (1, 2), (1, 5), (5, 4), (4, 3, 100), (3, 6, 10), (6, 2)
    for flags, pairs in ((SidFlag(0), 1), (SidFlag.NO_PHP, 2)):
        made = network(*links, r4=Router(erld=4, flags=flags))
        assert backups(made, 2)[0].count(EL) == pairs


def test_an_adjacency_sid_is_repaired_to_its_far_end_with_a_pair():
    made = Network.ring(6)
    route = made.tables(1).labels[adjacency(made, 1, 2)]
    assert (route.note, route.paths[0].backup.labels) == ("link", (6004, 4002, EL))


def test_equal_cost_paths_need_none():
    route = Network.ring(6).tables(1).fecs[prefix(4)]
    assert route.note == "ecmp" and not any(path.backup for path in route.paths)


def test_a_mapped_sid_is_protected_up_to_where_ldp_takes_over():
    made = network((1, 2), (2, 3), (1, 4), (4, 5), (5, 3), r3=Router(sr=False), r5=Router(sr=False))
    plain = made.own[2][prefix(2)].without_sid()
    made.records[2].contents.prefixes.append(replace(plain, prefix=prefix(3), attributes=None))
    given = made.snapshot(1)
    given = replace(given, config=replace(given.config, mappings=(SidRange(prefix(3), 1, 77),)))
    route = finish(protect(given, table_of(given), 16)).routes["fecs", prefix(3)]
    assert route.paths[0].backup.labels == (4077,)


def table_of(given):
    return finish(routing.compute(given, RoutingTable()))


class Daemon:
    """Router 1, as far as `Protection` sees it."""

    def __init__(self):
        self.scheduler, self.routes, self.written = Scheduler(), {}, []
        self.config = SimpleNamespace(node=SimpleNamespace(msd=16))
        self.protection = {}
        self.isis = Protection(self, Announcer(self, None))

    def announce(self, _, update):
        self.routes |= {**update.fecs, **update.labels}
        self.written += [*update.fecs, *update.labels]

    def spf(self, made, **settings):
        given = made.snapshot(1)
        given = replace(given, config=replace(given.config, **settings))
        self.written, table = [], table_of(given)
        self.isis.on_spf_started()
        finish(self.isis.announce(given, table))
        self.isis.on_installed(given, table)

    async def backups_done(self):
        await self.scheduler.jobs[0].done()

    def verdict(self, key):
        return self.protection[Source.ISIS]("fecs" if isinstance(key, Prefix) else "labels", key)

    def protected(self):
        return {key for key, route in self.routes.items() if route and route.paths[0].backup}


def ring_with(change):
    made = Network.ring(5, r1=Router(node_sid=False))
    change(made.links)
    return Network(made.routers, made.links)


def test_primary_routes_go_first_and_spf_rewrites_only_those_that_it_changes():
    async def scenario():
        daemon = Daemon()
        daemon.spf(ring_with(len))
        assert len(daemon.written) == 10 and not daemon.protected()
        await daemon.backups_done()
        assert daemon.protected() == set(daemon.routes)
        daemon.spf(ring_with(lambda links: links[1].update({2: 50})))
        assert set(daemon.written) == {prefix(3), 1003} == set(daemon.routes) - daemon.protected()
        daemon.isis.on_spf_started()
        await daemon.backups_done()
        assert len(daemon.written) == 2
        daemon.spf(ring_with(len), fast_reroute=False)
        await daemon.backups_done()
        assert not daemon.protected() and not list(daemon.isis.metrics())

    asyncio.run(scenario())


def test_rfc8333_routes_stay_on_their_detours_until_the_delay_is_over():
    async def scenario():
        daemon, cut = Daemon(), ring_with(lambda links: links[0].clear())
        daemon.spf(ring_with(len))
        await daemon.backups_done()
        label, repair = adjacency(ring_with(len), 1, 2), daemon.routes[1002].paths[0].backup
        for _ in range(2):  # the far end's LSP makes for a second SPF
            daemon.spf(cut, microloop_delay=60)
            await daemon.backups_done()
            held = {key for key in daemon.routes if daemon.verdict(key) == ON_DETOUR}
            assert held == {prefix(2), 1002, label} and daemon.routes[1002].paths == (repair,)
        daemon.spf(cut, microloop_delay=0)
        while daemon.routes[label]:
            await asyncio.sleep(0)
        await daemon.backups_done()
        assert daemon.routes[1002].paths[0].labels == (5002,)
        assert daemon.verdict(1002) == "no backup: no other path leads there"

    asyncio.run(scenario())
