"""Bonds and VLAN devices: left - pe1 = p - pe2 - right, where p has only the kernel's MPLS."""

import json
from collections import Counter
from contextlib import ExitStack
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from eldp.lab import wait_for
from eldp.lab.traffic import tcp_transfer
from tests.support.kernel_mpls import enable_mpls, working_flows
from tests.support.liveness import stopped

FLOWS = 600
SUBNETS = {"lag": "198.18.1", "lag.100": "198.18.2", "pair": "198.18.3"}
SOURCE, SINK = ip_address("198.18.8.2"), ip_address("198.18.9.2")


def bond(lab, routers, name, mode):
    """Joins two routers by a bond whose members are NAME0 and NAME1."""
    members = [f"{name}{number}" for number in range(2)]
    for member in members:
        lab.link(*routers, names=(member, member), addressed=False)
    for router in routers:
        router.ip(
            f"link add {name} type bond mode {mode} miimon 100",
            *(f"link set {m} {step}" for m in members for step in ("down", f"master {name}")),
        )


def vlan(node, device, tag, address):
    name = f"{device}.{tag}"
    node.ip(
        f"link add {name} link {device} up type vlan id {tag}", f"address add {address} dev {name}"
    )


@pytest.fixture(scope="module")
def net(module_lab):
    lab = module_lab
    left, right = lab.host("left"), lab.host("right")
    pe1, p, pe2 = map(lab.router, ("pe1", "p", "pe2"))
    bond(lab, (pe1, p), "lag", "802.3ad")
    bond(lab, (pe1, p), "pair", "active-backup")
    p_out, pe2_core = lab.link(p, pe2)
    for host, router, address in ((left, pe1, SOURCE), (right, pe2, SINK)):
        lab.link(host, router, names=("eth0", "ce"), addressed=False)
        vlan(host, "eth0", 7, f"{address}/24")
        vlan(router, "ce", 7, f"{address - 1}/24")
        host.ip(f"route add default via {address - 1}")
    for number, router in enumerate((pe1, p), 1):
        router.ip(
            "link add lag.100 link lag type vlan id 100",
            *(f"address add {subnet}.{number}/24 dev {dev}" for dev, subnet in SUBNETS.items()),
        )

    def settings(dev):
        """Two equal-cost paths, both over `dev`."""
        paths = [{"via": f"{SUBNETS[dev]}.2", "labels": [label, "EL"]} for label in (100, 101)]
        node = {"edge": ["ce.7"], "core": ["lag", "lag.100", "pair"], "seed": 1}
        return {"node": node, "fec": [{"prefix": SINK, "paths": paths}]}

    back = [{"prefix": SOURCE, "paths": [{"via": p_out.address, "labels": [200, "EL"]}]}]
    far_edge = {"node": {"edge": ["ce.7"], "core": [pe2_core.dev]}, "fec": back}
    lab.start({pe1: settings("lag"), pe2: far_edge})
    for router in (pe1, p):  # only now, so that all of LACP has to pass the program
        router.ip(*(f"link set {dev} up" for dev in SUBNETS))
    enable_mpls(p, *SUBNETS, p_out.dev)
    for label in (100, 101):
        p.run("ip", *f"-M route add {label} via inet {pe2_core.address}".split())

    def use(dev):
        pe1.reload(settings(dev))
        p.run("ip", *f"-M route replace 200 via inet {SUBNETS[dev]}.1".split())

    return SimpleNamespace(**locals())


def wait_for_members(net, name, *active):
    def agreed():
        rows = net.pe1.show("bonds")
        return {row["member"] for row in rows if row["bond"] == name and row["up"]} == set(active)

    def partner_collects():
        links = json.loads(
            net.p.run("ip", "-json", "-details", "link", "show", "master", name).stdout
        )
        states = {link["ifname"]: link["linkinfo"]["info_slave_data"]["state"] for link in links}
        return all(states[member] == "ACTIVE" for member in active)

    wait_for(lambda: agreed() and partner_collects(), f"{name} to send on {active}")


def carried(net, name):
    """The member and the frame of each flow, by source port. None may be lost."""
    with working_flows(net.left, SOURCE, net.right, SINK) as flows, ExitStack() as held:
        captures = {m: held.enter_context(net.p.capture(m)) for m in (f"{name}0", f"{name}1")}
        assert flows.send(range(FLOWS)) == 0
        found = {
            frame.ip.payload[:2]: (member, frame)
            for member, capture in captures.items()
            for frame in capture.labelled()
            if frame.ip.payload[2:4] == flows.port.to_bytes(2)
        }
    assert len(found) == FLOWS
    return found


def counted(net):
    return Counter({row["member"]: row["packets"] for row in net.pe1.show("bonds")})


@pytest.mark.parametrize(("dev", "tags"), [("lag", ()), ("lag.100", (100,))])
def test_members_carry_even_shares_independently_of_the_ecmp_choice(net, dev, tags):
    wait_for_members(net, "lag", "lag0", "lag1")
    net.use(dev)
    before = counted(net)
    found = carried(net, "lag").values()
    cells = Counter((member, frame.labels[0]) for member, frame in found)
    assert len(cells) == 4
    assert all(0.17 < count / FLOWS < 0.33 for count in cells.values()), cells
    assert {frame.vlans for _, frame in found} == {tags}
    assert counted(net) - before >= Counter(member for member, _ in found)
    tcp_transfer(net.left, net.right, SINK, 1 << 18)


def test_a_bond_survives_losing_a_member_and_takes_it_back(net):
    def members():
        return {flow: member for flow, (member, _) in carried(net, "lag").items()}

    wait_for_members(net, "lag", "lag0", "lag1")
    net.use("lag")
    net.p.ip("link set lag0 down")
    wait_for_members(net, "lag", "lag1")
    assert set(members().values()) == {"lag1"}
    net.p.ip("link set lag0 up")
    wait_for_members(net, "lag", "lag0", "lag1")
    assert 0.4 < Counter(members().values())["lag0"] / FLOWS < 0.6

    net.pe1.ip("link set lag1 nomaster")
    wait_for_members(net, "lag", "lag0")
    wait_for(lambda: "xdp" not in net.pe1.ip("link show lag1"), "the program to leave lag1")
    assert set(members().values()) == {"lag0"}
    net.pe1.ip("link set lag1 master lag")
    wait_for_members(net, "lag", "lag0", "lag1")
    assert set(members().values()) == {"lag0", "lag1"}


def test_a_member_without_carrier_is_left_while_the_daemon_is_stopped(net):
    wait_for_members(net, "lag", "lag0", "lag1")
    net.use("lag.100")
    with stopped(net.pe1.daemon.pid):
        net.p.ip("link set lag0 down")
        assert {member for member, _ in carried(net, "lag").values()} == {"lag1"}
    wait_for_members(net, "lag", "lag1")
    net.p.ip("link set lag0 up")
    wait_for_members(net, "lag", "lag0", "lag1")


def test_an_active_backup_bond_sends_on_its_active_member_alone(net):
    net.use("pair")
    for active in ("pair1", "pair0"):
        for router in (net.pe1, net.p):
            router.ip(f"link set pair type bond active_slave {active}")
        wait_for_members(net, "pair", active)
        assert {member for member, _ in carried(net, "pair").values()} == {active}
