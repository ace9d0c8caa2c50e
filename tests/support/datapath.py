"""A standalone router for the data-plane tests, with ways to ask what it did."""

from collections import Counter
from ipaddress import ip_address

from eldp.lab.standalone import Standalone, mac_of
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Route, Source
from eldp.rib.rib import Update
from eldp.steps import finish

CORES = [f"core{n}" for n in range(4)]
FECS = ["198.18.9.0/24", "2001:db8:9::/48"]


def path(n, *labels, **keys):
    return {"via": f"198.18.{n + 1}.2", "dev": f"core{n}", "labels": list(labels), **keys}


def spread(*labels, count=4):
    return [path(n, *labels) for n in range(count)]


def fec(paths, prefix=FECS, **keys):
    return {"prefix": prefix, "paths": paths, **keys}


def settings(fecs=(), labels=None, sections=None, **node):
    """`labels` maps an incoming label to its paths, or to None to pop it."""
    rows = [
        {"in": label, **({"paths": paths} if paths else {"pop": True})}
        for label, paths in (labels or {}).items()
    ]
    node = {"edge": ["ce0"], "core": CORES, "seed": 1, **node}
    return {"node": node, "fec": list(fecs), "label": rows, **(sections or {})}


class Box(Standalone):
    def __init__(self, *args, **keys):
        super().__init__(settings(*args, **keys))
        self.receive_on("core0")

    def routes(self, *args, **keys):
        """Replaces the static routes."""
        self.reload(settings(*args, **keys))
        return self

    def plain_route(self, *prefixes, devs=("ce0",)):
        """As if the kernel had a route through a gateway on each of `devs`."""
        paths = tuple(Path(ip_address("198.18.200.2"), dev) for dev in devs)
        route = Route(paths, Action.PLAIN)
        self.announce(Source.IP, Update(dict.fromkeys(map(Prefix.parse, prefixes), route)))
        return self

    def out(self, frame):
        """The frame that leaves."""
        result = self.run(frame)
        assert result.verdict == "forward", (result.verdict, +self.counts())
        return result.frame

    def way(self, frame):
        """The interface that it leaves on."""
        mac = self.out(frame).destination
        return next(hop.dev for hop in self.dataplane.adjacencies.rewrites if mac_of(hop) == mac)

    def el(self, frame):
        labels = self.out(frame).labels
        return labels[labels.index(7) + 1]

    def counts(self):
        """Of the packets that went no further; a sampled one does."""
        counts = self.dataplane.verdicts("DROP") | self.dataplane.verdicts("PUNT")
        return Counter(counts | {"sample": 0})

    def fate(self, frame):
        """Why it was dropped or punted, by the one counter that moved; or else the verdict."""
        before = self.counts()
        verdict = self.run(frame).verdict
        moved = self.counts() - before
        assert moved.total() == (verdict == "drop")
        return next(iter(moved), verdict)

    def reset(self):
        self.routes()
        for source in (Source.IP, Source.BFD, Source.LDP, Source.BGP):
            self.announce_all(source, Update())
        self._rewrites.clear()
        for dev in {hop.dev for hop in self.dataplane.adjacencies.rewrites}:
            self.set_rewrite(dev)
        self.receive_on("core0")
        self.collect()

    def collect(self):
        """As two of the daemon's ticks would."""
        finish(self.dataplane.store.collect())
        finish(self.dataplane.store.collect())
