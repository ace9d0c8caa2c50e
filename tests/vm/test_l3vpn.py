"""FRR's bgpd runs two VPNs over four routers; eldp joins it at the two edges."""

import re
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address

from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from eldp.model.labels import ELI
from tests.support import ospf
from tests.support.frr import Frr
from tests.support.isis import loopback
from tests.support.kernel_mpls import enable_mpls, label_table, working_flows
from tests.support.metrics import metric
from tests.support.ospf_player import INTERFACE, Player
from tests.support.recipes import FLOWS, RecipeLine

PORTS = {"blue": "ce0", "red": "ce1"}
HOSTS = {
    4: {side: ip_address(f"198.18.{side}.2") for side in (1, 2)},
    6: {side: ip_address(f"2001:db8:{side}::2") for side in (1, 2)},
}
EVERY_VPN = [(vrf, version) for vrf in PORTS for version in HOSTS]


class Network(RecipeLine):
    def __init__(self, lab):
        super().__init__(lab, "L3VPN", transit_routers=2)
        self.pe1, self.pe2 = self.edges
        self.sites = {
            (vrf, side): self.site(f"{vrf}{side}", side, port)
            for vrf, port in PORTS.items()
            for side in (1, 2)
        }
        self.start_frr("ospfd", "ospf6d", "ldpd", "bgpd")
        for side, edge in enumerate(self.edges, 1):
            self.frr[edge].configure(
                f"router bgp 65000\n neighbor 198.19.0.{3 - side} timers connect 3"
            )
        wait_for(self.has_converged, "the VPN routes, over both links", timeout=180)

    def has_converged(self):
        """Each of the four has two paths, and so has each LSP in the core."""
        return all(len(self.kernel_stacks(edge)) == 8 for edge in self.edges) and all(
            len(hops) == 2 for router in self.transits for hops in label_table(router).values()
        )

    def kernel_stacks(self, edge):
        return re.findall(
            r"encap mpls +(\d+)/(\d+)", edge.run("ip", "route", "show", "table", "all").stdout
        )

    def ends(self, vrf, version=4, side=1):
        """For `Flows`, from this side to the other."""
        addresses, far = HOSTS[version], 3 - side
        return self.sites[vrf, side], addresses[side], self.sites[vrf, far], addresses[far]

    @contextmanager
    def losing_nothing(self, rightward, leftward):
        """Of one VPN each way. More traffic would take the emulated core from the daemons."""
        with ExitStack() as stack:
            ways = self.ends(*rightward, side=1), self.ends(*leftward, side=2)
            streams = [stack.enter_context(working_flows(*ends)) for ends in ways]
            with ExitStack() as pumps:
                for flows in streams:
                    pumps.enter_context(flows.running(FLOWS, rate=20, limit=900))
                yield
            outcomes = [(flows.sent - flows.received, flows.duplicates) for flows in streams]
            assert outcomes == [(0, 0)] * len(streams) and all(flows.sent for flows in streams)


def fec(router, vrf, prefix):
    rows = router.show("fecs", prefix=prefix)
    return next((row for row in rows if (row.get("vrf"), row["prefix"]) == (vrf, prefix)), None)


def blue_in_kernel(router):
    ports = router.run("ip", "-brief", "link", "show", "master", "blue").stdout
    return ports, router.ip("route show vrf blue"), label_table(router)


def test_the_l3vpn_recipe(lab):
    network = Network(lab)
    pe1, pe2 = network.edges
    plain = {vpn: network.stacks(*network.ends(*vpn)) for vpn in EVERY_VPN}
    assert len({stack[1] for first, _, _ in plain.values() for stack in set.union(*first)}) == 4
    assert [sum(map(bool, middle)) for _, middle, _ in plain.values()] == [1] * 4
    untouched = blue_in_kernel(pe2)

    with network.losing_nothing(("blue", 4), ("red", 6)):
        pe2.start(network.without_elc(pe2))
        pe1.start(network.settings[pe1])
        note = fec(pe2, "blue", "198.18.1.0/24")["note"]
        assert note == "its egress, 198.19.0.1/32, is not known to be capable"
        pe2.reload(network.settings[pe2])
    assert blue_in_kernel(pe2) == untouched
    assert {"vrf blue", "vrf red"} <= {row["table"] for row in pe1.show("kernel")}
    assert "left to the kernel" not in pe1.log + pe2.log

    for vpn in EVERY_VPN:
        check_pairs(network, vpn, plain[vpn])
    check_own_addresses(network)
    check_isolation(network)
    check_leaks(network)
    check_a_vrf_that_comes_and_goes(network)

    with network.losing_nothing(("blue", 6), ("blue", 4)):
        pe2.reload(network.without_elc(pe2))
        pe1.eldp("detach")
        pe2.eldp("detach")
    last_hop = network.stacks(*network.ends("blue"))[-1]
    assert set.union(*last_hop) == set.union(*plain["blue", 4][-1])


def test_rfc9089_a_vpn_route_has_a_pair_while_ospf_gives_its_egress_the_e_flag(lab):
    pe, egress, prefix = lab.router("pe"), loopback(9), "198.18.2.0/24"
    _, far = lab.link(pe, lab.host("vendor"), names=("core0", "eth0"))
    lab.link(pe, lab.host("site"), names=("ce0", "eth0"))
    enable_mpls(pe, "core0")
    pe.ip(
        "link add blue up type vrf table 7",
        "link set ce0 master blue",
        f"route add {egress} encap mpls 900 via {far.address}",
        f"route add {prefix} encap mpls 900/80 via {far.address} dev core0 vrf blue",
    )
    process = f"router ospf\nospf router-id {loopback(1)}\ncapability opaque\nexit"
    frr = Frr(pe, ["ospfd"], f"{process}\ninterface core0\n{INTERFACE}\nip ospf area 0")
    pe.start(
        {
            "node": {"edge": ["ce0"], "core": ["core0"]},
            "kernel": {"import": True},
            "frr": {"ospf": True, "vty_socket": frr.folder},
        }
    )

    def stack():
        return fec(pe, "blue", prefix)["paths"][0]["labels"]

    assert stack() == [900, 80]
    with Player(far, 9) as vendor:
        link = ospf.POINT_TO_POINT, loopback(1), far.address, 10
        vendor.flood(ospf.router_lsa(9, link), ospf.extended_prefix(9, flags=ospf.NODE | ospf.ELC))
        wait_for(lambda: stack() == [900, "EL", 80], "the pair")
        vendor.flood(ospf.extended_prefix(9))
        wait_for(lambda: stack() == [900, 80], "the pair to go")


def check_pairs(network, vpn, plain):
    """On every link of every hop: the labels that the kernel sent, with a pair above the last."""
    sender, _, receiver, destination = ends = network.ends(*vpn)
    for links, before in zip(network.stacks(*ends), plain, strict=True):
        ((*transport, vpn_label),) = set.union(*before)
        for stacks in links:
            assert {(*s[:-2], s[-1]) for s in stacks} == {(*transport, ELI, vpn_label)}
        assert len(set.union(*links)) > 0.9 * FLOWS
    tcp_transfer(sender, receiver, destination, 1 << 17)


def check_own_addresses(network):
    for address in ("198.18.1.1", "198.18.2.1", "2001:db8:1::1", "2001:db8:2::1"):
        network.sites["red", 1].run("ping", "-c", 1, "-W", 60, address)
    network.pe1.run("ping", "-c", 1, "-W", 60, "-I", "red", HOSTS[4][2])


def check_isolation(network):
    """The kernel would take these by its local table, and by the main table's LSP."""
    for address in ("198.19.0.1", "198.19.0.2", "2001:db8::2"):
        before = network.pe1.show("drops")["no_route"]
        answer = network.sites["blue", 1].run("ping", "-c", 1, "-W", 60, address, check=False)
        assert "unreachable" in answer.stdout.lower()
        assert network.pe1.show("drops")["no_route"] == before + 1


def check_leaks(network):
    """To addresses that only blue's far site has: from red's two sites, and from the core."""
    pe2, sites = network.pe2, network.sites
    over_port, over_device, discarded = (ip_address(f"198.18.2.{n}") for n in (7, 8, 9))
    near, far = network.hops[-1][0]
    sites["blue", 2].ip(*(f"address add {own}/32 dev eth0" for own in (over_port, over_device)))
    sites["red", 2].ip(*(f"route add {to} via 198.18.2.1" for to in (over_port, over_device)))
    near.node.ip(*(f"route add {to} via {far.address}" for to in (over_port, over_device)))
    for table in ("vrf red", "table main"):
        pe2.ip(
            f"route add {over_port} dev ce0 {table}", f"route add {over_device} dev blue {table}"
        )
    pe2.ip(f"route add blackhole {discarded} vrf red")

    def verdict(address):
        return pe2.request("explain", dev="ce1", src="198.18.2.2", dst=str(address))["verdict"]

    senders = [(sites["red", side], HOSTS[4][side] + 20) for side in (1, 2)]
    for sender, source in (*senders, (near.node, near.address)):
        for destination in (over_port, over_device):
            with working_flows(sender, source, sites["blue", 2], destination) as flows:
                assert flows.send(range(10)) == 0
    wait_for(lambda: verdict(discarded) == "drop", "the blackhole")
    assert [verdict(over_port), verdict(over_device)] == ["forward", "kernel"]
    errors = metric(pe2, "eldp_icmp_sent_total")
    sites["red", 2].ip(f"route add {discarded} via 198.18.2.1")
    for address, patience in ((discarded, 1), ("198.19.0.1", 60)):  # only this one is answered
        sites["red", 2].run("ping", "-c", 1, "-W", patience, address, check=False)
    assert metric(pe2, "eldp_icmp_sent_total") == errors + 1


def check_a_vrf_that_comes_and_goes(network):
    """Red's near site moves to a new device, whose routes are written by hand."""
    pe1, prefix = network.pe1, "198.18.2.0/24"
    (transport, _, label) = fec(pe1, "blue", prefix)["paths"][0]["labels"]
    via = network.hops[0][0][1].address
    pe1.ip(
        "link add green up type vrf table 7",
        "link set ce1 master green",
        f"route add {prefix} encap mpls {transport}/{label} via {via} dev core0 vrf green",
        f"route add 198.18.3.0/24 encap mpls 999/{label} via {via} dev core0 vrf green",
    )
    pe1.run("ip", "-M", "route", "add", 500, "dev", "green")

    def labels_lead_into():
        return {row.get("vrf") for row in pe1.show("labels")} - {None}

    wait_for(lambda: labels_lead_into() == {"blue", "green"}, "green's label, and not red's")
    unknown = wait_for(lambda: fec(pe1, "green", "198.18.3.0/24"), "green's routes")
    assert unknown["paths"][0]["labels"] == [999, label] and "999" in unknown["note"]
    ends = network.sites["red", 1], HOSTS[4][1], network.sites["blue", 2], HOSTS[4][2]
    (stacks, _), _, _ = network.stacks(*ends)
    assert {(*s[:2], s[3]) for s in stacks} == {(transport, ELI, label)}

    pe1.ip("link del green")
    wait_for(lambda: {row.get("vrf") for row in pe1.show("fecs")} == {None, "blue"}, "green to go")
    assert labels_lead_into() == {"blue"}
    assert {one["name"]: one["role"] for one in pe1.show("status")["interfaces"]}["ce1"] == "edge"
