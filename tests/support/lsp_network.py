"""Routers with loopbacks, for the tests of LDP and RSVP-TE."""

from collections import defaultdict
from ipaddress import IPv4Address
from itertools import pairwise

from eldp.lab.traffic import Flows
from tests.support.frames import written


class Network:
    """Router n has the id 198.19.0.n, from 1. Links between routers are tapped."""

    def __init__(self, lab, *names):
        self.lab = lab
        self.routers = [lab.router(name) for name in names]
        self.id = {r: IPv4Address("198.19.0.0") + n for n, r in enumerate(self.routers, 1)}
        self.core, self.edge = defaultdict(list), defaultdict(list)
        self.ends = {}
        """By (router, neighbour): the router's end of their link."""
        for router, address in self.id.items():
            router.ip(f"address add {address}/32 dev lo")

    def join(self, a, b):
        self.ends[a, b], self.ends[b, a] = self.lab.link(a, b, tap=True)
        for near, far in ((a, b), (b, a)):
            self.core[near].append(self.ends[near, far].dev)

    def customer(self, router):
        """Adds a host behind an edge port, and returns the host's end."""
        end, port = self.lab.link(self.lab.host(f"h{len(self.lab.nodes)}"), router)
        end.node.ip(f"route add default via {port.address}")
        self.edge[router].append(port.dev)
        return end

    def chain(self):
        """Joins the routers in a row, routes as an IGP would, and returns a host at each end."""
        routers = self.routers
        for a, b in pairwise(routers):
            self.join(a, b)
        first, last = self.customer(routers[0]), self.customer(routers[-1])
        places = [(n, f"{self.id[router]}/32") for n, router in enumerate(routers)]
        places += [(0, subnet(first)), (len(routers) - 1, subnet(last))]
        for n, router in enumerate(routers):
            hops = [(p, routers[n + (1 if at > n else -1)]) for at, p in places if at != n]
            router.ip(*(f"route add {p} via {self.ends[hop, router].address}" for p, hop in hops))
        return first, last

    def node(self, router, **more):
        ports = {"core": self.core[router], "edge": self.edge[router]}
        return {"router_id": self.id[router], **ports, **more}


def subnet(end):
    return f"{IPv4Address(int(end.address) & ~3)}/30"


def fec(router, prefix):
    """The row of `show fecs` for exactly this prefix, or an empty one."""
    rows = router.show("fecs", prefix=str(prefix))
    return next((row for row in rows if row["prefix"] == str(prefix)), {})


def stacks(router, prefix):
    return [path["labels"] for path in fec(router, prefix).get("paths", ()) if path["up"]]


def paths_are_up(*routers):
    return all(path["up"] for router in routers for path in router.show("paths"))


def stacks_on_the_wire(source, sink, *links, flows=32):
    """Sends a packet of each flow. For each link, its distinct stacks; a pair shows as "EL"."""
    captures = [link.capture() for link in links]
    ends = source.node, source.address, sink.node, sink.address
    # A scout may wait for the last hop to resolve the host, and must not count if it comes late.
    with Flows(*ends) as scouts, Flows(*ends) as traffic:
        for _ in range(20):
            if scouts.send([0], timeout=1) <= 0:
                break
        lost = traffic.send(range(flows))
        assert lost == 0, f"{lost} of {flows} packets were lost"
    seen = []
    for capture in captures:
        with capture:
            frames = [f for f in capture.frames() if f.ip and f.ip.destination == sink.address]
        seen.append({written(frame.labels) for frame in frames if frame.ip.protocol == 17})
    return seen
