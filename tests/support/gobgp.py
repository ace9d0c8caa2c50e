"""Debian's GoBGP, running in a node of a lab."""

import json

import tomli_w

from eldp.lab import wait_for
from eldp.lab.router import plain_values

_API = "127.0.0.1"


class GoBgp:
    """`neighbors` maps an address to its AS number; those in the same AS are reflector clients."""

    def __init__(self, node, asn, router_id, neighbors, families):
        self.node = node
        self.log = node.folder / "gobgpd.log"
        reflector = {"route-reflector-client": True, "route-reflector-cluster-id": router_id}
        settings = {
            "global": {"config": {"as": asn, "router-id": router_id}},
            "neighbors": [
                {
                    "config": {"neighbor-address": address, "peer-as": peer_asn},
                    "route-reflector": {"config": reflector} if peer_asn == asn else None,
                    "timers": {"config": {"idle-hold-time-after-reset": 1}},
                    "afi-safis": [{"config": {"afi-safi-name": name}} for name in families],
                }
                for address, peer_asn in neighbors.items()
            ],
        }
        file = node.folder / "gobgpd.toml"
        file.write_text(tomli_w.dumps(plain_values(settings)))
        options = ("--config-file", file, "--api-hosts", f"{_API}:50051", "--pprof-disable")
        with self.log.open("w") as log:
            node.spawn("gobgpd", *options, stdout=log, stderr=log)
        wait_for(lambda: self.run("global", check=False).returncode == 0, "GoBGP's API")

    def run(self, *words, check=True):
        return self.node.run("gobgp", "--host", _API, *words, check=check)

    def rib(self, family):
        """The paths of each NLRI."""
        return json.loads(self.run("--json", "global", "rib", "-a", family).stdout or "{}")
