"""The small network of the tests of fairness, top, monitoring and the service."""

import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

from eldp.lab.traffic import Flows


class Fork:
    """sender - ingress = egress - receiver, with an LSP over each of the parallel links."""

    def __init__(self, lab, paths=2):
        self.sender, self.receiver = lab.host("sender"), lab.host("receiver")
        self.ingress, self.egress = lab.router("ingress"), lab.router("egress")
        self.source, self.entry = lab.link(self.sender, self.ingress)
        self.links = [lab.link(self.ingress, self.egress) for _ in range(paths)]
        self.exit, self.destination = lab.link(self.egress, self.receiver)
        self.sender.ip(f"route add default via {self.entry.address}")
        self._lab = lab

    def settings(self, weights=None, **node):
        """The ingress's."""
        paths = [
            {"via": far.address, "labels": [16002, "EL"], "weight": weight}
            for (_, far), weight in zip(self.links, weights or itertools.repeat(1), strict=False)
        ]
        core = [near.dev for near, _ in self.links]
        return {
            "node": {"name": "ingress", "edge": [self.entry.dev], "core": core, "seed": 1, **node},
            "fec": [{"prefix": self.destination.address, "paths": paths}],
        }

    def egress_settings(self):
        node = {"edge": [self.exit.dev], "core": [far.dev for _, far in self.links]}
        return {"node": node, "label": [{"in": 16002, "pop": True}]}

    def start(self, settings):
        self._lab.start({self.ingress: settings, self.egress: self.egress_settings()})

    def flows(self):
        return Flows(self.sender, self.source.address, self.receiver, self.destination.address)

    def packets(self):
        return [row["packets"] for row in self.ingress.show("paths")]


@contextlib.contextmanager
def repeating(traffic, flows, size=1200):
    """Sends a packet for each of `flows`, over and over. None may be lost."""
    done = threading.Event()

    def pump():
        for _ in range(20_000):
            traffic.send(flows, size=size, timeout=30)
            if done.wait(0.01):
                return

    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        stack.callback(pool.submit(pump).result)
        stack.callback(done.set)
        yield
    assert (traffic.received, traffic.duplicates) == (traffic.sent, 0)
