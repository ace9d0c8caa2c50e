"""IS-IS routers in a lab, and what tests ask of them."""

import json
from ipaddress import IPv4Address

from eldp.lab import Router, wait_for
from eldp.lab.traffic import Flows
from tests.support.frames import written


def loopback(number):
    return IPv4Address("198.19.0.0") + number


def net(number, area=1):
    return f"49.{area:04}.0000.0000.{number:04}.00"


def settings(router, number, ends, *, node=None, **isis):
    """Gives `router` its loopback address, and returns a configuration with a SID for it."""
    router.ip(f"address replace {loopback(number)}/32 dev lo")
    devs = [end.dev for end in ends]
    return {
        "node": {"name": router.name, "router_id": loopback(number), "core": devs} | (node or {}),
        "isis": {
            "net": net(number),
            "interfaces": devs,
            "sid_index": number,
            "hello_interval": 0.5,
            "hold_time": 30,
        }
        | isis,
    }


def route(router, table, key):
    """The row of `show fecs` or `show labels` for exactly this key."""
    column = {"fecs": "prefix", "labels": "label"}[table]
    return next((row for row in router.show(table) if row[column] == key), {})


def stacks(router, key, source="isis"):
    """The stacks of the paths that are up, for a label, a prefix or an address."""
    table = "labels" if isinstance(key, int) else "fecs"
    row = route(router, table, f"{key}/32" if isinstance(key, IPv4Address) else key)
    up = [path["labels"] for path in row.get("paths", ()) if path["up"]]
    return sorted(up, key=str) if row.get("source") == source else []


def wait_for_stacks(router, key, *wanted, source="isis"):
    def agreed():
        return stacks(router, key, source) == sorted(wanted, key=str)

    wait_for(agreed, f"{router.name} to send {key} as {wanted}", 90)


def wait_for_notice(router, words):
    def said():
        return any(words in row["text"] for row in router.show("status")["notices"])

    wait_for(said, f"{router.name} to say: {words}", 60)


def kernel_routes(node, *selector, version=4):
    """Each destination's gateways."""
    listed = json.loads(node.run("ip", f"-{version}", "-json", "route", "show", *selector).stdout)
    return {
        row["dst"]: sorted(hop.get("gateway", "") for hop in row.get("nexthops", [row]))
        for row in listed
    }


def wait_until_steered(router, source, destination):
    """A router's own packets get labels only then."""
    lookup = ("ip", "route", "get", destination, "from", source)
    wait_for(lambda: " dev eldp" in router.run(*lookup, check=False).stdout, "its steering")


def wire_stacks(end, sender, source, receiver, destination, flows=20):
    """Sends flows, all of which must arrive. Returns their stacks at `end`, with "EL" for pairs."""
    if isinstance(sender, Router):
        rows = sender.show("fecs", prefix=str(destination))
        if any(path["labels"] for row in rows for path in row["paths"]):
            wait_until_steered(sender, source, destination)
    with Flows(sender, source, receiver, destination) as probe:
        wait_for(lambda: not probe.send([0], timeout=0.5), f"a way to {destination}")
    with end.capture() as capture, Flows(sender, source, receiver, destination) as traffic:
        assert traffic.send(range(flows)) == 0
        port = traffic.port.to_bytes(2)
        frames = [f for f in capture.frames() if f.ip and f.ip.payload[2:4] == port]
    return {written(frame.labels) for frame in frames}
