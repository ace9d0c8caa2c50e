"""The kernel's own MPLS in a node of a lab, as `ip` shows it."""

import json
from pathlib import Path

from eldp.lab import wait_for
from eldp.lab.traffic import Flows


def enable_mpls(node, *devices, size=2000):
    node.sysctl("mpls/platform_labels", size)
    for device in devices:
        node.sysctl(f"mpls/conf/{device}/input", 1)


def mpls_sysctl(node, name):
    with node.entered():
        return int(Path("/proc/sys/net/mpls", name).read_text())


def label_table(node, protocol=None):
    """`{label: {(via, dev, labels)}}`, without the kernel's own routes for explicit null."""
    routes = json.loads(node.run("ip", "-json", "-M", "route").stdout)
    return {
        int(route["dst"]): {_hop(hop) for hop in route.get("nexthops", [route])}
        for route in routes
        if int(route["dst"]) > 15 and protocol in (None, route.get("protocol", "boot"))
    }


def _hop(hop):
    labels = tuple(map(int, hop["to"].split("/"))) if "to" in hop else ()
    return hop.get("via", {}).get("host"), hop["dev"], labels


def hop(end, far, *labels):
    """A next hop as `label_table` and `shown` give it: out of `end`, to the address of `far`."""
    return str(far.address), end.dev, labels


def shown(router, table):
    """The rows of `show labels` or `show fecs` by key, with their paths as a set in `hops`."""
    return {
        row.get("label", row.get("prefix")): row
        | {"hops": {(p["via"], p["dev"], tuple(p["labels"])) for p in row["paths"]}}
        for row in router.show(table)
    }


def wait_for_hops(router, table, key, *hops):
    """With no hops, until the key is gone."""

    def agrees():
        row = shown(router, table).get(key)
        return row and row["hops"] == set(hops) if hops else row is None

    wait_for(agrees, f"{key} over {hops} on {router.name}")


def working_flows(*ends):
    """`Flows(*ends)`, once neighbours are resolved and packets get through on every path."""
    with Flows(*ends) as trial:
        wait_for(lambda: trial.send(range(32), timeout=0.1) <= 0, "traffic to flow")
    return Flows(*ends)
