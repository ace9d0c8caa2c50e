"""Links, neighbours and routes that eldp was not written for, or that fail, do not stop it."""

import fcntl
import json
import os
import struct
from ipaddress import ip_address

from eldp.lab import wait_for
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line, drops, loads

TUNSETIFF, TUNSETPERSIST, TUNSETLINK, GRE = 0x400454CA, 0x400454CB, 0x400454CD, 778


def notices(router):
    return "\n".join(f"{row['subject']}: {row['text']}" for row in router.show("status")["notices"])


def add_tunnel(router, name):
    """A tun device of GRE's link type, whose neighbours' link-layer addresses are IPv4 ones."""
    with router.entered():
        handle = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(handle, TUNSETIFF, struct.pack("16sH22x", name.encode(), 0x1001))
    fcntl.ioctl(handle, TUNSETLINK, GRE)
    fcntl.ioctl(handle, TUNSETPERSIST, 1)
    os.close(handle)
    router.sysctl(f"ipv6/conf/{name}/disable_ipv6", 1)
    router.ip(f"address add 198.18.250.1/30 dev {name}", f"link set {name} up")
    router.ip(f"neighbour add 198.18.250.2 lladdr 198.18.251.2 dev {name}")


def test_it_starts_and_forwards_on_a_host_full_of_oddities(lab):
    line = Line(lab, [2]).with_lsps(both_ways=False)
    router, ((good, _), (dead, beyond)) = line.first, line.hops[0]
    add_tunnel(router, "gre1")
    router.run("ip", "link", "add", os.fsdecode(b"\xff\xfe"), "up", "type", "bridge")
    long_name = "enp1s0f0np0-to-the-core"
    router.ip(
        f"link property add dev {good.dev} altname {long_name}",
        f"link property add dev {line.entry.dev} altname uplink",
        "route add 198.19.1.0/24 dev gre1",
        f"route add 198.19.2.0/24 encap ip id 1 dst 198.18.251.2 dev {good.dev}",
        f"route add multicast 198.19.3.0/24 dev {good.dev}",
        f"address flush dev {dead.dev}",
    )
    line.last.ip(f"link set {beyond.dev} down")
    settings = line.settings[router]
    settings["node"] = {"edge": ["uplink"], "core": [long_name, dead.dev]}
    settings["fec"][0]["paths"][0]["dev"] = long_name
    del settings["fec"][0]["paths"][1]["dev"]
    line.start()

    assert line.delivers() and loads(router)[good.dev] == 50
    assert [row["name"] for row in router.show("status")["interfaces"]][:2] == ["eth0", good.dev]
    assert router.eldp("check", "-c", router.config_file).returncode == 0
    assert scrape(router)["eldp_host_skipped_total", "neighbor"] >= 1
    assert f"{beyond.address}: this next hop is on no connected subnet" in notices(router)
    assert "an encapsulation other than MPLS" in notices(router)
    for n in 1, 2, 3:
        answer = router.request("explain", src="198.18.0.1", dst=f"198.19.{n}.1", dev="uplink")
        assert answer["verdict"] == "kernel"

    line.last.ip(f"link set {beyond.dev} up")
    router.ip(f"address add {dead.address}/30 dev {dead.dev}")
    wait_for(lambda: line.delivers(timeout=0.5) and loads(router).get(dead.dev))
    assert "connected subnet" not in notices(router)

    router.ip("link add br0 up type bridge", f"link set {dead.dev} master br0")
    wait_for(lambda: f"{dead.dev}: it is a port of the bridge br0" in notices(router))
    router.stop()
    found = json.loads(
        router.eldp("doctor", "--json", "-c", router.config_file, check=False).stdout
    )
    assert "name br0 instead" in [row["remedy"] for row in found]


def test_a_fec_whose_links_are_down_gives_way_to_the_hosts_route(lab):
    line = Line(lab, [2]).with_lsps(both_ways=False)
    router, ((primary, far), (spare, gateway)) = line.first, line.hops[0]
    fecs, loopback = line.settings[router]["fec"], ip_address("198.19.0.2")
    lsp = line.paths(0, FORWARD)[:1]
    fecs[0]["paths"] = lsp
    fecs += [{"prefix": loopback, "paths": lsp}, {"prefix": "198.19.7.0/24", "over": loopback}]
    line.start()

    def verdict(destination):
        return router.request("explain", src="198.18.0.1", dst=str(destination))["verdict"]

    assert verdict("198.19.7.1") == "forward"
    line.last.ip(f"link set {far.dev} down")
    wait_for(lambda: verdict(line.sink.address) == "drop")
    assert not line.delivers(1, timeout=0.1) and drops(router) == {"path_down": 1}

    router.ip(*(f"route add default via {via}" for via in (gateway.address, gateway.address6)))
    for _ in range(2):  # a reload does not bring it back
        wait_for(lambda: verdict("198.19.7.1") == verdict(line.sink.address) == "kernel")
        wait_for(lambda: line.delivers(timeout=0.5) and line.delivers(version=6, timeout=0.5))
        assert "give way to the host's routes" in notices(router)
        assert all("links are down" in row["note"] for row in router.show("fecs"))
        line.reload(router)

    line.last.ip(f"link set {far.dev} up")
    wait_for(lambda: verdict("198.19.7.1") == verdict(line.sink.address) == "forward")
    assert line.delivers() and loads(router)[primary.dev] == 50
    assert not loads(router).get(spare.dev) and "give way" not in notices(router)
