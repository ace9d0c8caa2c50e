"""Two customers with the same addresses, each under a VRF device of the kernel."""

from ipaddress import ip_address

from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from tests.support.networks import BACK, FORWARD, Line, drops

SUBNETS = ("198.19.1", "198.19.2")


def test_each_customer_reaches_its_own_far_site_and_the_gateways_of_both(lab):
    line, hosts, ports = Line(lab).with_lsps(), {}, {}
    for side, router in enumerate((line.first, line.last)):
        own, far, settings = SUBNETS[side], SUBNETS[1 - side], line.settings[router]
        settings["vrf"] = []
        for table, name in enumerate(("blue", "red"), 100):
            host = hosts[name, side] = lab.host(f"{name}{side}")
            _, port = lab.link(host, router, addressed=False)
            ports.setdefault(name, port.dev)
            router.ip(
                f"link add {name} up type vrf table {table}",
                f"link set {port.dev} master {name}",
                f"address add {own}.1/24 dev {port.dev}",
            )
            host.ip(f"address add {own}.2/24 dev eth0", f"route add default via {own}.1")
            paths = line.paths(0, (FORWARD, BACK)[side], "EL", table, back=bool(side))
            settings["vrf"].append({"name": name, "interfaces": port.dev, "label": table})
            settings["fec"].append({"vrf": name, "prefix": f"{far}.0/24", "paths": paths})
    line.start()
    source, sink = (ip_address(f"{subnet}.2") for subnet in SUBNETS)
    for name in ("blue", "red"):
        with Flows(hosts[name, 0], source, hosts[name, 1], sink) as flows:
            assert flows.send(range(20)) == 0
        for subnet in SUBNETS:
            hosts[name, 0].run("ping", "-c", 1, "-W", 30, f"{subnet}.1")
        line.first.run("ping", "-c", 1, "-W", 30, "-I", name, sink)
    assert line.delivers()
    # The VRF devices' rule must not keep the egress from routing in XDP.
    stack = [FORWARD, 7, 99]
    answer = line.last.request("explain", labels=stack, src=str(source), dst=str(line.sink.address))
    assert answer["verdict"] == "forward"
    check_import(line.first, line.settings[line.first], hosts["blue", 0])
    check_vlan_devices(line, hosts["blue", 0], ports["blue"])


def check_import(router, settings, site):
    """A configured VRF has its device's routes and labels too, for as long as `import` is on."""
    router.run("ip", "-M", "route", "add", 300, "dev", "blue")
    router.ip(f"route add 198.19.9.0/24 via {SUBNETS[0]}.2 vrf blue")

    def verdicts():
        ends = {"src": f"{SUBNETS[1]}.2", "dst": "198.19.9.1"}
        return [router.request("explain", labels=[n], **ends)["reason"] for n in (100, 300)]

    router.reload(settings | {"kernel": {"import": True}})
    assert verdicts() == [None, None]
    site.run("ping", "-c", 1, "-W", 30, f"{SUBNETS[1]}.1")
    router.reload(settings)
    assert verdicts() == ["no_route", "unknown_label"]


def check_vlan_devices(line, site, port):
    """One on a customer's port is cut off, until it is under a VRF device of its own."""
    router, ping = line.first, ("ping", "-c", 1, "-W", 1)
    for node, dev, last in ((router, port, 1), (site, "eth0", 2)):
        node.ip(f"link add tagged link {dev} up type vlan id 7")
        node.ip(f"address add 198.19.7.{last}/24 dev tagged")
    wait_for(lambda: "tagged" in [one["subject"] for one in router.show("status")["notices"]])
    assert site.run(*ping, "198.19.7.1", check=False).returncode and drops(router)["stray"]
    router.ip("link add green up type vrf table 200", "link set tagged master green")
    wait_for(lambda: not site.run(*ping, "198.19.7.1", check=False).returncode)
