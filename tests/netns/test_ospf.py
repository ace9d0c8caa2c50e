"""eldp beside FRR's ospfd, by the manual's recipe."""

import json
import re
import signal
import subprocess
import tomllib
from contextlib import ExitStack
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from eldp.lab import Lab, wait_for
from eldp.lab.traffic import Flows
from tests.support import ospf, ospf_player, tshark
from tests.support.bgp import sessions
from tests.support.frr import Frr
from tests.support.gobgp import GoBgp
from tests.support.isis import kernel_routes, loopback, route, stacks, wait_for_stacks, wire_stacks
from tests.support.manual import ROOT, recipe
from tests.support.ospf import ELC, NO_PHP, NODE, POINT_TO_POINT
from tests.support.ospf_player import Player
from tests.support.recipes import at_far_end

RECIPE = recipe("OSPF with segment routing")
PE1, PE2, P, EAST, WEST = 1, 2, 3, 8, 9
SITES = IPv4Address("198.18.1.2"), IPv4Address("198.18.2.2")
QUICK = "ip ospf hello-interval 1\nip ospf dead-interval 40\nip ospf retransmit-interval 2"


def shows_bytes():
    """From version 10 on, FRR shows no ERLD, host name or LSA of AS scope."""
    version = subprocess.check_output(["/usr/lib/frr/ospfd", "--version"], text=True)
    return int(re.search(r"\d+", version)[0]) < 10


def confine(router):
    """To the capabilities that the shipped unit leaves the daemon."""
    unit, plain = (ROOT / "deploy/systemd/eldp.service").read_text(), router.eldp_command
    kept = re.search("CapabilityBoundingSet=(.*)", unit)[1].lower().replace("cap_", "+").split()
    limit = "--bounding-set", ",".join(["-all", *kept])
    router.eldp_command = lambda *argv: ["setpriv", *limit, *plain(*argv)]


def frr_conf(number, more):
    """The recipe with this router's number, and with timers for a test."""
    text = RECIPE["frr"].replace("198.19.0.1", str(loopback(number)))
    return f"""
        router ospf
        timers throttle lsa all 0
        timers lsa min-arrival 0
        segment-routing global-block {16000 if number != P else 20000} 27999
        interface core0
        {QUICK}
        interface core1
        {QUICK}
        {text.replace("index 1", f"index {number}")}
        {more}
    """


def vendor(end, number, neighbor, area):
    """A router that advertises all that FRR does not."""
    link = POINT_TO_POINT, loopback(neighbor), end.address, 10
    return [
        ospf.router_lsa(number, link, area=area),
        ospf.information(number, range(30000, 31000), name=end.node.name, msd=6, erld=7),
        ospf.extended_prefix(number, ospf.prefix_sid(number, NO_PHP), flags=NODE | ELC),
        ospf.extended_link(number, link, ospf.adjacency_sid(500)),
    ]


@pytest.fixture(scope="module")
def net():
    """west - pe1 = p - pe2 - east. West is in area 1, and p and pe2 share a broadcast link."""
    with Lab() as lab, ExitStack() as players:
        routers = pe1, pe2, p = [lab.router(name) for name in ("pe1", "pe2", "p")]
        core = [lab.link(pe1, p, names=(dev, dev), tap=True) for dev in ("core0", "core1")]
        lab.link(p, pe2, names=("lan", "lan"))
        west = lab.link(pe1, lab.host("west"), names=("west", "eth0"))[1]
        east = lab.link(pe2, lab.host("east"), names=("east", "eth0"))[1]
        sites = [lab.host("site1"), lab.host("site2")]
        for router, site, address in zip((pe1, pe2), sites, SITES, strict=True):
            lab.link(router, site, names=("ce0", "eth0"), addressed=False)
            site.ip(f"address add {address}/24 dev eth0", f"route add default via {address - 1}")
        pe1.run("sh", "-ec", RECIPE["sh"])
        pe2.run("sh", "-ec", at_far_end(RECIPE["sh"]))
        p.ip(f"address add {loopback(P)}/32 dev lo")
        lan = f"interface lan\n{QUICK}\nip ospf dead-interval 6\nip ospf area 0"
        more = {
            PE1: f"interface west\n{ospf_player.INTERFACE}\nip ospf area 1",
            PE2: f"{lan}\ninterface east\n{ospf_player.INTERFACE}\nip ospf area 0",
            P: lan,
        }
        confs, frrs = {number: frr_conf(number, more[number]) for number in more}, {}
        for number, router in enumerate(routers, 1):
            frrs[router] = Frr(router, ["ospfd"], confs[number])
        east_player = players.enter_context(Player(east, EAST))
        east_player.flood(*vendor(east, EAST, PE2, 0))
        players.enter_context(Player(west, WEST, area=1)).flood(*vendor(west, WEST, PE1, 1))
        settings = {
            pe1: tomllib.loads(RECIPE["toml"]),
            p: {"node": {"core": ["core0", "core1", "lan"]}},
            pe2: {"node": {"edge": ["ce0"], "core": ["lan", "east"]}},
        }
        for router, values in settings.items():
            values["node"]["name"] = router.name
            values["frr"] = values.get("frr", {"ospf": True}) | {"vty_socket": frrs[router].folder}
        confine(pe1)
        lab.start(settings)
        wait_for_stacks(pe1, loopback(PE2), [20002, "EL"], [20002, "EL"], source="ospf")
        wait_for_stacks(p, 20002, [], source="ospf")
        yield SimpleNamespace(**locals())


def topology(router):
    return {IPv4Address(row["router_id"]).packed[3]: row for row in router.show("topology")}


def trouble(router):
    status = router.show("status")
    notices = [row["text"] for row in status["notices"] if row["subject"] == "ospf"]
    return " ".join([*notices, *(row["error"] for row in status["faults"])])


def between_sites(net):
    return net.sites[0], SITES[0], net.sites[1], SITES[1]


def test_the_recipe_gives_a_declared_egress_a_pair_on_both_links(net):
    for near, _ in net.core:
        assert wire_stacks(near, *between_sites(net), flows=64) == {(20002, "EL")}
    wait_for_stacks(net.pe1, loopback(P), [], [], source="ospf")
    assert "sets no E flag" in route(net.pe1, "fecs", f"{loopback(P)}/32")["note"]


def test_rfc9089_e_flags_and_erlds_of_both_areas_are_read_and_followed(net):
    pe1, east = net.pe1, loopback(EAST)
    wait_for_stacks(pe1, east, [20008, "EL"], [20008, "EL"], source="ospf")
    wait_for_stacks(pe1, loopback(WEST), [30009, "EL"], source="ospf")
    wait_for_stacks(net.pe2, 16008, [30008], source="ospf")
    for number, name, area in ((EAST, "east", "0.0.0.0"), (WEST, "west", "0.0.0.1")):
        wait_for(lambda n=number: topology(pe1).get(n, {}).get("elc"), f"{name} in the topology")
        row = topology(pe1)[number]
        assert (row["msd"], row["srgb"], row["origin"]) == (6, ["30000-30999"], f"ospf area {area}")
        assert (row["name"], row["erld"]) == (name, 7) or not shows_bytes()

    net.east_player.flood(ospf.extended_prefix(EAST, ospf.prefix_sid(EAST)))
    wait_for_stacks(pe1, east, [20008], [20008], source="ospf")
    flag = ospf.extended_prefix(EAST, flags=NODE | ELC, area=None)
    if not shows_bytes():
        flag = ospf.extended_prefix(EAST, ospf.prefix_sid(EAST), flags=NODE | ELC)
    net.east_player.flood(flag)
    wait_for_stacks(pe1, east, [20008, "EL"], [20008, "EL"], source="ospf")
    net.east_player.flood(flag._replace(age=3600))
    wait_for_stacks(pe1, east, *[[20008]] * 2 * shows_bytes(), source="ospf")


def test_labelled_packets_take_the_next_hops_that_frr_chooses(net):
    for cost, paths in ((99, 1), (10, 2)):
        net.frrs[net.pe1].configure(f"interface core1\nip ospf cost {cost}")
        wait_for_stacks(net.pe1, 16002, *[[20002]] * paths, source="ospf")


def test_an_lsa_that_is_too_long_for_frrs_json_still_gives_its_srgb(net):
    blocks = range(30000, 30004), range(40000, 41000)
    sid = ospf.extended_prefix(EAST, ospf.prefix_sid(EAST, NO_PHP))
    net.east_player.flood(ospf.information(EAST, *blocks, name="e" * 40, erld=7), sid)
    wait_for_stacks(net.pe2, 16008, [40004], source="ospf")
    assert "ERLDs may be missing" in trouble(net.pe2)


def test_a_segment_list_is_placed_over_frrs_adjacency_sid_on_a_broadcast_link(net):
    def lan_sid():
        links = topology(net.pe1)[P]["links"]
        return next((link["sid"] for link in links if link["to"] == str(loopback(PE2))), None)

    sid, settings = wait_for(lan_sid, "p's adjacency SID"), net.settings[net.pe1]
    wait_for_stacks(net.p, sid, [], source="ospf")
    segments = [f"node:{loopback(P)}", f"adj:{loopback(P)}:{loopback(PE2)}"]
    listed = {"prefix": SITES[1], "segments": segments}
    declared = {"kernel": {"elc": ["198.19.0.0/30"]}, "frr": settings["frr"] | {"erld": 4}}
    fecs = {"fec": [*settings["fec"], listed], "sr": {"every_router": True}}
    net.pe1.reload(settings | declared | fecs)
    wait_for_stacks(net.pe1, SITES[1], [sid, "EL"], [sid, "EL"], source="static")
    assert stacks(net.pe1, loopback(P), "ospf") == [["EL"], ["EL"]]
    assert wire_stacks(net.core[0][0], *between_sites(net), flows=64) == {(sid, "EL")}
    net.pe1.reload(settings)
    assert stacks(net.pe1, loopback(P), "ospf") == [[], []]


def test_rfc9089_5_the_topology_goes_out_in_bgp_ls(net, tmp_path):
    pe1, settings = net.pe1, net.settings[net.pe1]
    near, far = net.lab.link(pe1, net.lab.host("controller"), names=("export", "eth0"))
    gobgp = GoBgp(far.node, 65001, "198.19.0.99", {near.address: 65001}, ["ls"])
    neighbor = {"address": far.address, "asn": 65001, "families": "link-state"}
    node = settings["node"] | {"router_id": loopback(PE1)}

    def accepted():
        """GoBGP 3.10 takes the nodes that pe1 is in its two areas for one."""
        sent = sessions(pe1)[str(far.address)]["advertised"]
        summary = gobgp.run("global", "rib", "summary", "-a", "ls").stdout
        return sent > 20 and re.search(f"Path: ({sent}|{sent - 1})\n", summary)

    wait_for(lambda: len(topology(pe1)) == 5, "every router")
    with far.capture() as capture:
        pe1.reload(settings | {"node": node, "bgp": {"asn": 65001, "neighbors": [neighbor]}})
        wait_for(accepted, "GoBGP to hold all that it was sent")
    file = capture.save(tmp_path / "bgp-ls.pcap")
    rows = tshark.fields(file, "bgp", "bgp.ls.nlri_node.protocol_id", "bgp.ls.tlv.area_id.id")
    protocols, areas = ({each for row in rows for each in row[name]} for name in rows[0])
    assert (protocols, areas) == ({"3"}, {"0", "1"})
    decoded = json.loads(pe1.eldp("decode", file, "--json").stdout)["advertisements"]
    said = {(row["subject"], row["elc"], row["erld"]) for row in decoded}
    assert said >= {("node pe1", None, 16), ("198.19.0.9/32", True, None)}
    assert ("198.19.0.3/32", False, None) in said
    pe1.reload(settings)


def test_forwarding_goes_on_while_ospfd_hangs_stops_and_starts_again(net):
    pe1, frr = net.pe1, net.frrs[net.pe1]
    with Flows(*between_sites(net)) as flows:
        wait_for(lambda: not flows.send(range(16), timeout=0.5), "a way between the sites")
    with Flows(*between_sites(net)) as flows:
        with flows.running(16, rate=100):
            frr.processes["ospfd"].send_signal(signal.SIGSTOP)
            wait_for(lambda: "slow to answer" in trouble(pe1), "the notice")
            frr.processes["ospfd"].send_signal(signal.SIGCONT)
            wait_for(lambda: "slow to answer" not in trouble(pe1), "its end")

            frr.processes["ospfd"].terminate()
            wait_for(lambda: "start ospfd" in trouble(pe1), "the fault")
            wait_for(lambda: not kernel_routes(pe1, "proto", "ospf"), "zebra to take its routes")
            assert PE2 in topology(pe1)

            (frr.folder / "ospfd.vty").unlink(missing_ok=True)
            frr.start("ospfd")
            frr.configure(net.confs[PE1] + "\nrouter ospf\nsegment-routing node-msd 9")
            wait_for(lambda: topology(pe1)[PE1]["msd"] == 9, "the new ospfd's database")
            assert not pe1.show("status")["faults"]
        assert flows.received == flows.sent > 0
