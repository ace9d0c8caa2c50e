"""Small networks that many namespace tests need."""

import json
import subprocess
from itertools import pairwise

from eldp.lab import wait_for
from eldp.lab.traffic import Flows

FORWARD, BACK = 16002, 16001


class Line:
    """h1, a row of routers, and h2, with an LSP each way. `widths` are the links in each hop."""

    def __init__(self, lab, widths=(1,), *, names=None, mtu=1500, edge_mtu=1500, tap=False):
        self.lab = lab
        self.h1, self.h2 = lab.host("h1"), lab.host("h2")
        names = names or [f"r{n}" for n in range(1, len(widths) + 2)]
        self.routers = [lab.router(name) for name in names]
        self.first, self.last = self.routers[0], self.routers[-1]
        self.source, self.entry = lab.link(self.h1, self.first, mtu=edge_mtu)
        self.sink, self.exit = lab.link(self.h2, self.last, mtu=edge_mtu)
        self.hops = [
            [lab.link(a, b, mtu=mtu, tap=tap) for _ in range(width)]
            for (a, b), width in zip(pairwise(self.routers), widths, strict=True)
        ]
        for host, gateway in ((self.h1, self.entry), (self.h2, self.exit)):
            host.ip(*(f"route add default via {a}" for a in (gateway.address, gateway.address6)))
        ends = [end for hop in self.hops for link in hop for end in link]
        self.settings = {
            router: {
                "node": {"core": [end.dev for end in ends if end.node is router], "edge": []},
                "fec": [],
                "label": [],
            }
            for router in self.routers
        }
        self.settings[self.first]["node"]["edge"].append(self.entry.dev)
        self.settings[self.last]["node"]["edge"].append(self.exit.dev)

    def paths(self, hop, *labels, back=False):
        links = [link[::-1] if back else link for link in self.hops[hop]]
        return [
            {"via": far.address, "dev": near.dev, "labels": list(labels)} for near, far in links
        ]

    def with_lsps(self, *below, both_ways=True):
        """Each label is swapped for itself and popped by the far end; `below` goes under it."""
        hops = range(len(self.hops))
        ways = [
            (FORWARD, self.routers, hops, self.sink),
            (BACK, self.routers[::-1], hops[::-1], self.source),
        ]
        for label, routers, order, host in ways[: 1 + both_ways]:
            back = label == BACK
            prefixes = [f"{host.address - 1}/30", f"{host.address6 - 1}/64"]
            pushed = self.paths(order[0], label, *(below or ["EL"]), back=back)
            self.settings[routers[0]]["fec"].append({"prefix": prefixes, "paths": pushed})
            for router, hop in zip(routers[1:-1], order[1:], strict=True):
                self.settings[router]["label"].append(
                    {"in": label, "paths": self.paths(hop, label, back=back)}
                )
            self.settings[routers[-1]]["label"].append({"in": label, "pop": True})
        return self

    def start(self):
        self.lab.start(self.settings)
        return self

    def reload(self, *routers):
        for router in routers or self.routers:
            router.reload(self.settings[router])

    def flows(self, version=4):
        source, sink = (
            end.address if version == 4 else end.address6 for end in (self.source, self.sink)
        )
        return Flows(self.h1, source, self.h2, sink)

    def delivers(self, count=50, version=4, **options):
        with self.flows(version) as flows:
            return flows.send(range(count), **options) == 0 and not flows.duplicates


def drops(router):
    return {reason: count for reason, count in router.show("drops").items() if count}


def loads(router, field="packets"):
    """By interface."""
    totals = {}
    for row in router.show("paths"):
        totals[row["dev"]] = totals.get(row["dev"], 0) + row[field]
    return totals


class Iperf:
    """One iperf3 test, which runs in the background until its result is asked for."""

    def __init__(self, client, server, address, *options, port=5201):
        argv = ("iperf3", "--server", "--one-off", "--port", port)
        self._server = server.spawn(*argv, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for(lambda: server.run("ss", "-Htln", f"sport = {port}").stdout, "iperf3's server")
        argv = ("iperf3", "--client", address, "--port", port, "--json", *options)
        self._client = client.spawn(*argv, stdout=subprocess.PIPE)

    def received(self):
        """The receiver's summary, for its rate. What the sender still has queued is left out."""
        report = json.loads(self._client.communicate(timeout=200)[0])
        assert "error" not in report, report["error"]
        self._server.wait(60)
        return report["end"]["sum_received"]

    def end(self):
        for process in (self._client, self._server):
            process.kill()
            process.communicate()
