"""A tree: root > branch (over two links) > {bud > leaf, other leaf}."""

from collections import Counter
from ipaddress import ip_address

import pytest

from eldp.lab import Lab, wait_for
from eldp.model.packet import UDP, Frame, ip_packet, udp_datagram
from tests.support.networks import drops

GROUPS = {
    4: (ip_address("233.252.0.1"), bytes.fromhex("01005e7c0001")),
    6: (ip_address("ff3e::db8:0:1"), bytes.fromhex("333300000001")),
}
TREE = {"root": ["branch"], "branch": ["bud", "twig"], "bud": ["leaf"], "leaf": [], "twig": []}
RECEIVING = ("bud", "leaf", "twig")
FLOWS = 100


class Tree:
    def __init__(self, lab):
        self.routers = routers = {name: lab.router(name) for name in TREE}
        self.source, self.entry = lab.link(lab.host("sender"), routers["root"])
        self.sinks = {name: lab.link(lab.host(f"{name} host"), routers[name]) for name in RECEIVING}
        self.settings = {
            name: {
                "node": {"core": [], "host_traffic": name != "branch"},
                "p2mp": {"name": "tv", "in": 100 + n, "branches": []},
            }
            for n, name in enumerate(TREE)
        }
        self.links = {}
        for parent, children in TREE.items():
            for child in children:
                links = self.links[child] = [
                    lab.link(routers[parent], routers[child], tap=True)
                    for _ in range(1 + (parent == "root"))
                ]
                label = self.settings[child]["p2mp"]["in"]
                self.settings[parent]["p2mp"]["branches"].append(
                    {"paths": [{"via": far.address, "labels": [label]} for _, far in links]}
                )
                for end in (end for link in links for end in link):
                    self.settings[end.node.name]["node"]["core"].append(end.dev)
        for name, (_, port) in self.sinks.items():
            self.settings[name]["node"]["edge"] = port.dev
            self.settings[name]["p2mp"]["deliver"] = {"dev": port.dev}
        root = self.settings["root"]
        del root["p2mp"]["in"]
        root["node"]["edge"] = self.entry.dev
        root["p2mp"]["prefix"] = [group for group, _ in GROUPS.values()]
        lab.start({routers[name]: settings for name, settings in self.settings.items()})

    def set_leaves(self, **capable):
        self.settings["root"]["p2mp"]["leaves"] = [
            {"name": name, "elc": elc} for name, elc in capable.items()
        ]
        self.routers["root"].reload(self.settings["root"])

    def send(self, version):
        """Returns what each receiver got, and the labelled frames on each of the root's links."""
        group, mac = GROUPS[version]
        ends = self.source.address if version == 4 else self.source.address6, group
        got = {name: own.capture() for name, (own, _) in self.sinks.items()}
        trunks = [near.capture() for near, _ in self.links["branch"]]

        def arrived(name):
            return [f for f in got[name].frames() if f.ip and f.ip.destination == group]

        for flow in range(FLOWS):
            packet = ip_packet(*ends, UDP, udp_datagram(*ends, 20000 + flow, 9, b"%d" % flow))
            self.source.node.inject(
                self.source.dev, Frame(mac, self.source.mac, (), packet).encode()
            )
            wait_for(lambda: all(len(arrived(name)) > flow for name in RECEIVING))  # noqa: B023
        return {name: arrived(name) for name in RECEIVING}, [trunk.labelled() for trunk in trunks]


@pytest.fixture(scope="module")
def tree():
    with Lab() as lab:
        yield Tree(lab)


@pytest.mark.parametrize("version", [4, 6])
def test_each_leaf_gets_every_packet_once_and_each_copy_takes_one_link(tree, version):
    tree.set_leaves(bud=True, leaf=True, twig=True)
    received, trunks = tree.send(version)
    for name, frames in received.items():
        assert Counter(f.ip.payload[8:] for f in frames) == {b"%d" % n: 1 for n in range(FLOWS)}
        assert {(f.destination, f.source, f.ip.ttl) for f in frames} == {
            (GROUPS[version][1], tree.sinks[name][1].mac, 60 if name == "leaf" else 61)
        }
    assert sum(map(len, trunks)) == FLOWS and min(map(len, trunks)) > 25
    assert {tuple(frame.labels[:2]) for trunk in trunks for frame in trunk} == {(101, 7)}
    assert not any(map(drops, tree.routers.values()))


def test_8_pairs_are_pushed_only_while_every_leaf_is_capable(tree):
    for leaves, depth in (({"bud": True, "twig": False}, 1), ({"bud": True}, 3)):
        tree.set_leaves(**leaves)
        _, trunks = tree.send(4)
        assert {len(frame.stack) for trunk in trunks for frame in trunk} == {depth}
        note = tree.routers["root"].show("fecs")[0].get("note")
        assert note == ("no EL: not capable: twig" if depth == 1 else None)


def test_a_root_in_generic_xdp_replicates_too(tree):
    root, settings = tree.routers["root"], tree.settings["root"]
    root.eldp("detach")
    root.start(settings | {"node": settings["node"] | {"xdp": "generic"}})
    assert {row["mode"] for row in root.show("status")["interfaces"]} == {"generic"}
    received, _ = tree.send(4)
    assert {len(frames) for frames in received.values()} == {FLOWS}
