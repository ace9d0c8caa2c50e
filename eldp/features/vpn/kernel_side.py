"""The reconciler's job for what plan.py asks of the kernel."""

import asyncio
from collections.abc import Iterable, Set

from eldp.errors import EldpError
from eldp.features.vpn.addresses import own_prefixes
from eldp.features.vpn.plan import Names, Plan, devices_of, fenced
from eldp.features.vpn.relay import Relay
from eldp.kernel.own_routes import Deletions, OwnRoute, read_routes, write_routes
from eldp.kernel.own_rules import OwnRules, add_rules, delete_rules
from eldp.kernel.veth import VethPair
from eldp.model.host import Host, HostChange
from eldp.model.prefix import Prefix
from eldp.model.route import DROP, Action, Source
from eldp.rib.rib import Change, Update
from eldp.router.core import Core
from eldp.router.damping import Damper
from eldp.router.scheduler import Priority
from eldp.steps import Steps, pieces, snapshot


class KernelSide:
    def __init__(self, node: Core) -> None:
        self.vrfs: Set[str] = frozenset()
        self.active = False
        """Whether there may be any customer, of a pseudowire too. If not, all is removed."""
        self._node, self._names = node, Names(node.state.name)
        self._relay, self._damper, self._deletions = Relay(node), Damper(), Deletions()
        self._written = Plan(node.host, self._names)
        self._veths: set[VethPair] = set()
        self._doubted: set[int] = set()
        """The tables that may not be as they were written."""
        self._fenced: set[Prefix] = set()
        self._lengths: set[int] = set()
        self._within: set[Prefix] = set()
        self._around: set[Prefix] = set()
        """The customers' prefixes, and all that hold one."""
        self._barred: set[Prefix] = set()
        self.job = node.reconciler.keep(
            "the VRFs' rules and routes", Priority.KERNEL, self._mend, self._audit, share=0.3
        )
        node.on_host.connect(self._follow_host)
        node.on_routes.connect(self._follow_routes)
        asyncio.get_running_loop().add_reader(self._deletions.socket, self._follow_deletions)

    async def close(self) -> None:
        self._node.on_host.disconnect(self._follow_host)
        self._node.on_routes.disconnect(self._follow_routes)
        asyncio.get_running_loop().remove_reader(self._deletions.socket)
        await self.job.done()  # a thread may be writing
        self._node.reconciler.release(self.job)
        self._deletions.socket.close()
        self._relay.close()

    @property
    def _all_vrfs(self) -> Set[str]:
        return self.vrfs | self._node.host.customers.imported if self.active else frozenset()

    def _follow_host(self, change: HostChange) -> None:
        hidden = self._node.host.hidden
        if change.links or any(p in hidden or p in self._around for p in change.routes):
            self.job.wake()

    def _follow_routes(self, change: Change) -> None:
        if self._fenced and (prefixes := change.fecs.get(None)):
            inside = self._inside(prefixes)
            self._within.update(inside)
            if inside or not self._around.isdisjoint(prefixes):
                self.job.wake()

    def _follow_deletions(self) -> None:
        tables = {table for table, _ in self._deletions.routes()}
        if self._deletions.lost:
            self._deletions.lost, tables = False, set(self._written.routes)
        if tables := tables & self._written.routes.keys():
            self._doubted |= tables
            self.job.wake()

    def _audit(self) -> Steps[None]:
        """Of the tables. Every run looks at the rules and the veths."""
        for table, wanted in list(self._written.routes.items()):
            if (yield from read_routes(table, (4, 6))) != wanted and not self.job.busy:
                self._doubted.add(table)
        self.job.wake()
        yield None

    def _mend(self) -> Steps[None]:
        plan, refusal = Plan(self._node.host, self._names), None
        yield from self._survey()
        yield from self._bar_addresses()
        try:
            yield from self._mend_veths()
        except (EldpError, OSError) as error:  # the rules matter more
            refusal = error
        if self.active:
            yield from plan.add_vrfs(self._all_vrfs)
            yield from plan.add_fence(self._within)
        yield from self._write(plan)
        if refusal:
            raise refusal

    # The global table

    def _inside(self, prefixes: Iterable[Prefix]) -> list[Prefix]:
        lengths, hidden = self._lengths, self._fenced
        return [
            p for p in prefixes if any(n <= p.length and p.shortened(n) in hidden for n in lengths)
        ]

    def _survey(self) -> Steps[None]:
        best = self._node.rib.fecs.best
        if (hidden := fenced(self._node.host)) != self._fenced:
            self._fenced, self._lengths = hidden, {prefix.length for prefix in hidden}
            self._within, self._around = set(), set()
            for prefix in hidden:
                self._around.update(prefix.supernets())
                yield None
            for piece in pieces(snapshot(best) if hidden else ()):
                self._within.update(self._inside(piece))
                yield None
        self._within = {prefix for prefix in self._within if prefix in best}

    def _bar_addresses(self) -> Steps[None]:
        """The kernel would accept a global packet for a VRF's address, unless a FEC takes it."""
        host, rib, barred = self._node.host, self._node.rib, set[Prefix]()
        for name in host.private if self.active else ():
            link = host.links.get(name)
            for own in own_prefixes(link) if link and not host.links.vrf_device(link) else ():
                if not self._is_global(own):
                    barred.add(own)
            yield None
        offers = rib.fecs.offers.get(Source.CONNECTED, {})
        lifted = [p for p in self._barred - barred if p in offers and offers[p].route == DROP]
        self._barred = barred
        self._node.announce(
            Source.CONNECTED, Update(dict.fromkeys(lifted) | dict.fromkeys(barred, DROP))
        )

    def _is_global(self, own: Prefix) -> bool:
        host, rib = self._node.host, self._node.rib
        others = (
            some for source, some in rib.fecs.offers.items() if source is not Source.CONNECTED
        )
        if own in host.local or own in host.routes or any(own in some for some in others):
            return True
        match = rib.lookup(own.shortened(own.length - 1))
        return bool(match and match[1].route.action is Action.FORWARD)

    # The kernel

    def _mend_veths(self) -> Steps[None]:
        host, names = self._node.host, self._names
        yield from self._node.watcher.links.take_events()
        wanted = {names.veth(index): vrf for index, vrf in devices_of(host, self._all_vrfs).items()}
        for veth in names.veths_on(host) - wanted.keys():
            yield from veth.remove()
        for veth in wanted:
            if not veth.is_intact(host):
                if veth in self._veths:
                    self._damper.permit()
                yield from veth.create(host)
                self._doubted |= self._written.routes.keys()
            yield None
        self._veths = set(wanted)
        yield from self._node.watcher.links.take_events()
        self._relay.listen_on(wanted)

    def _write(self, plan: Plan) -> Steps[None]:
        """A table is filled before a rule leads to it, and emptied before its last rule goes."""
        rules, written = (yield from OwnRules.read(self._names.tables)), self._written
        tables = {*plan.routes, *written.routes, *(rule.table for rule in rules.present)}
        doubted, self._doubted = self._doubted, set()
        work: dict[int, tuple[set[OwnRoute], set[OwnRoute]]] = {}
        try:
            robbed = not written.rules.isdisjoint(rules.missing(plan.rules))
            for table in tables:
                before, wanted = written.routes.get(table), plan.routes.get(table, set())
                wanted = {route for route in wanted if route.prefix.version in rules.versions}
                plan.routes[table] = wanted
                if table in doubted or before != wanted:
                    work[table] = (yield from read_routes(table, rules.versions)), wanted
                    robbed |= before == wanted != work[table][0]
            if robbed:
                self._damper.permit()
            refusals = []
            for table, (present, wanted) in work.items():
                try:
                    yield from write_routes(table, present, wanted)
                except OSError as error:  # such as for a link that has just gone
                    refusals.append(error)
                    del plan.routes[table]
            yield from add_rules(rules.missing(plan.rules))
            yield from delete_rules(rules.present - plan.rules)
        except Exception:
            self._doubted |= doubted
            raise
        used = {rule.table for rule in plan.rules}
        plan.routes = {table: some for table, some in plan.routes.items() if some or table in used}
        self._written = plan
        if refusals:
            raise refusals[0]


def remove_all(host: Host, names: Names) -> Steps[None]:
    """For `eldp detach`. A VRF device's table loses its route with the veth."""
    for veth in names.veths_on(host):
        yield from veth.remove()
    rules = yield from OwnRules.read(names.tables)
    for table in {names.ambiguous, *(rule.table for rule in rules.present)}:
        yield from write_routes(table, (yield from read_routes(table, rules.versions)), set())
    yield from delete_rules(rules.present)
