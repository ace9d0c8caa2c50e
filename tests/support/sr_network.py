"""A made-up IS-IS network, in which packets are walked through each router's real tables."""

from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv6Address
from itertools import combinations
from math import inf
from typing import NamedTuple

from eldp.config.isis import IsisConfig
from eldp.model.labels import EL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.prefix import Prefix
from eldp.model.route import DROP, Action
from eldp.signalling.isis import advertising, routing
from eldp.signalling.isis.capability import Capability
from eldp.signalling.isis.contents import Contents
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.pdus import OVERLOAD, Lsp
from eldp.signalling.isis.reachability import Attribute, Neighbor, PrefixSid, Reach, SidFlag
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.table import RoutingTable, Snapshot
from eldp.signalling.isis.tilfa.backups import protect
from eldp.steps import finish

AREA = b"\x49"


def address(number, version=4):
    return (IPv4Address("198.19.0.0") if version == 4 else IPv6Address("2001:db8::")) + number


def prefix(number, version=4):
    return Prefix.of(address(number, version))


def node_id(number, pseudonode=False):
    return number.to_bytes(6) + bytes((pseudonode,))


@dataclass
class Router:
    """Its SRGB starts at 1000 times its number. With no ERLD, it cannot pop a pair."""

    erld: int | None = 16
    msd: int = 16
    overload: bool = False
    sr: bool = True
    versions: tuple = (4,)
    flags: SidFlag = field(default=SidFlag(0))
    """Of its SIDs."""
    node_sid: bool = True
    anycast: dict = field(default_factory=dict)
    """Metrics, by the number of the prefix."""


class Hop(NamedTuple):
    source: int
    link: int
    target: int
    metric: int

    @property
    def dev(self):
        return f"l{self.link}"

    def label(self, version):
        return 900_000 + 1000 * self.link + 10 * self.target + version


class Failure(NamedTuple):
    router: int | None = None
    link: int | None = None
    port: tuple | None = None
    """A router and its link."""

    def breaks(self, hop):
        ports = (hop.source, hop.link), (hop.target, hop.link)
        return self.router == hop.target or self.link == hop.link or self.port in ports


class Step(NamedTuple):
    """A hop, the route that chose it, and the stack that is sent over it."""

    hop: Hop
    route: object
    stack: tuple
    repaired: bool


class Network:
    """A link gives each of its routers' metrics. One with more than two is a LAN."""

    def __init__(self, routers, links):
        self.routers, self.links = routers, links
        self.hops = [
            Hop(source, number, target, metric)
            for number, link in enumerate(links)
            for source, metric in link.items()
            for target in link
            if target != source
        ]
        self.own = {number: self._prefixes(number) for number in routers}
        self.records = [*map(self._record, routers), *self._pseudonodes()]
        self._tables, self._distances = {}, {}
        self._by_path = {
            (hop.source, hop.dev, int(address(hop.target, version))): hop
            for hop in self.hops
            for version in (4, 6)
        }

    @classmethod
    def ring(cls, size, **special):
        routers = {n: special.get(f"r{n}", Router()) for n in range(1, size + 1)}
        return cls(routers, [{n: 10, n % size + 1: 10} for n in routers])

    @classmethod
    def random(cls, rng, *, all_sr):
        def router():
            sr = all_sr or rng.random() < 0.9
            return Router(
                erld=rng.choice([4, 4, 5, 16] + [None, 3] * (not all_sr)),
                msd=32 if all_sr else rng.choice([1, 2, 3, 4, 6, 16]),
                overload=rng.random() < 0.1,
                sr=sr,
                versions=(4, 6) if rng.random() < 0.85 else (4,),
                flags=SidFlag(rng.choice([0, 0, SidFlag.NO_PHP, 0x30])),
                node_sid=rng.random() < 0.8,
                anycast={40: rng.choice([0, 10])} if sr and rng.random() < 0.3 else {},
            )

        def link(*ends):
            metric = rng.choice([10, 10, 10, 20, 30, 100])
            return {end: metric if rng.random() < 0.85 else rng.choice([10, 40]) for end in ends}

        numbers = range(1, rng.randrange(5, 11))
        links = [link(n, rng.randrange(max(1, n - 2), n)) for n in numbers[1:]]
        links += [link(*ends) for ends in rng.choices(list(combinations(numbers, 2)), k=3)]
        links += [link(*rng.sample(numbers, rng.choice([3, 4]))) for _ in range(rng.randrange(3))]
        return cls({number: router() for number in numbers}, links)

    def snapshot(self, number):
        exits = self._exits(number)
        return Snapshot(
            self._config(number), "", {2: self.records}, exits, self.own[number], {}.get
        )

    def tables(self, number):
        """With the backups in their routes, each of which has its verdict for a note."""
        if number not in self._tables:
            given = self.snapshot(number)
            table = self._tables[number] = finish(routing.compute(given, RoutingTable()))
            backups = finish(protect(given, table, self.routers[number].msd))
            for (name, key), verdict in backups.verdicts.items():
                routes = getattr(table, name)
                routes[key] = replace(backups.routes.get((name, key), routes[key]), note=verdict)
        return self._tables[number]

    def distance(self, source, ends, *graph):
        """To the nearest of `ends`, each of which adds a metric, in one version and failure."""
        if (source, graph) not in self._distances:
            self._distances[source, graph] = self._bellman_ford(source, *graph)
        found = self._distances[source, graph]
        return min(found.get(end, inf) + metric for end, metric in ends.items())

    def owners(self, wanted):
        return {n: own[wanted].metric for n, own in self.own.items() if wanted in own}

    def hop_of(self, number, path):
        return self._by_path[number, path.dev, int(path.via)]

    def walks(self, number, route, below, failure, steps=()):
        """Every way of a packet that `route` takes, until it has no label left or is dropped.

        Gives the steps, and the route at which it met the failure again or had no way, or None.
        """
        paths = [p for p in route.paths if not failure.breaks(self.hop_of(number, p))]
        repaired = not paths
        if repaired and not any(step.repaired for step in steps):
            backups = [path.backup for path in route.paths if path.backup]
            paths = [p for p in backups if not failure.breaks(self.hop_of(number, p))]
        assert len(steps) < 2 * len(self.routers), "a loop"
        if not paths:
            yield steps, route
        for path in paths:
            step = Step(self.hop_of(number, path), route, path.labels + below, repaired)
            onward, rest = self._receive(step.hop.target, step.stack)
            if onward:
                yield from self.walks(step.hop.target, onward, rest, failure, (*steps, step))
            else:
                yield (*steps, step), None

    def _receive(self, number, stack):
        """Pops what ends at this router. Returns the next label's route, and what lies below."""
        for depth, label in enumerate(stack, 1):
            if label == EL:
                assert self.routers[number].erld, f"r{number} cannot pop the pair of {stack}"
            elif label not in (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL):
                route = self.tables(number).labels.get(label, DROP)
                if route.action is not Action.POP:
                    return route, stack[depth:]
        return None, ()

    def _bellman_ford(self, source, version, failure):
        speakers = {n for n, router in self.routers.items() if version in router.versions}
        senders = {n for n in speakers if n == source or not self.routers[n].overload}
        hops = [h for h in self.hops if h.source in senders and h.target in speakers]
        found = dict.fromkeys(speakers, inf) | {source: 0}
        for hop in [hop for hop in hops if not failure.breaks(hop)] * len(speakers):
            found[hop.target] = min(found[hop.target], found[hop.source] + hop.metric)
        return found

    def _config(self, number):
        router = self.routers[number]
        srgb = range(1000 * number, 1000 * number + 100) if router.sr else None
        config = IsisConfig(node_id(number)[:6], (AREA,))
        return replace(config, srgb=srgb, versions=frozenset(router.versions))

    def _prefixes(self, number):
        router, found = self.routers[number], {}
        for version in router.versions if router.sr else ():
            for each, metric in (({number: 0} if router.node_sid else {}) | router.anycast).items():
                bits = Attribute.NODE * (each == number) | Attribute.ELC * bool(router.erld)
                sid, key = (
                    PrefixSid(each + 50 * (version == 6), router.flags),
                    prefix(each, version),
                )
                found[key] = Reach(key, metric, sid, Attribute(bits))
        return found

    def _exits(self, number):
        exits = []
        for hop in (hop for hop in self.hops if hop.source == number):
            versions = {*self.routers[number].versions} & {*self.routers[hop.target].versions}
            gateways = {version: address(hop.target, version) for version in versions}
            sids = {version: hop.label(version) for version in versions if self.routers[number].sr}
            lan = node_id(hop.link, True) if len(self.links[hop.link]) > 2 else None
            first = Exit(hop.dev, node_id(hop.target), frozenset({2}), hop.metric, gateways)
            exits.append(replace(first, sids=sids, lan=lan))
        return exits

    def _record(self, number):
        router, config = self.routers[number], self._config(number)
        srgb, versions = config.srgb and (config.srgb,), config.versions
        contents = Contents(
            areas=[AREA],
            versions=set(versions),
            hostname=f"r{number}",
            capabilities=[Capability(address(number), srgb, versions, router.msd, router.erld)],
            neighbors=list(advertising._neighbors(self._exits(number), config)),
            prefixes=list(self.own[number].values()),
        )
        flags = 3 | OVERLOAD * router.overload
        return Record(Lsp(2, node_id(number) + b"\0", 1, 1200, flags), b"", contents, 0)

    def _pseudonodes(self):
        for number, link in enumerate(self.links):
            if len(link) > 2:
                contents = Contents(neighbors=[Neighbor(node_id(each), 0) for each in link])
                yield Record(Lsp(2, node_id(number, True) + b"\0", 1, 1200, 3), b"", contents, 0)
