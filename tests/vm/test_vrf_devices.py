"""Two customers with the same addresses, each under a VRF device of the kernel."""

from ipaddress import ip_address

from eldp.lab.traffic import Flows
from tests.support.networks import BACK, FORWARD, Line

SUBNETS = ("198.19.1", "198.19.2")


def test_each_customer_reaches_its_own_far_site_and_its_own_gateway(lab):
    line, hosts = Line(lab).with_lsps(), {}
    for side, router in enumerate((line.first, line.last)):
        own, far, settings = SUBNETS[side], SUBNETS[1 - side], line.settings[router]
        settings["vrf"] = []
        for table, name in enumerate(("blue", "red"), 100):
            host = hosts[name, side] = lab.host(f"{name}{side}")
            _, port = lab.link(host, router, addressed=False)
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
        hosts[name, 0].run("ping", "-c", 1, "-W", 30, f"{SUBNETS[0]}.1")
    assert line.delivers()
    # The VRF devices' rule must not keep the egress from routing in XDP.
    stack = [FORWARD, 7, 99]
    answer = line.last.request("explain", labels=stack, src=str(source), dst=str(line.sink.address))
    assert answer["verdict"] == "forward"
