"""BGP with FRR and with GoBGP, neither of which knows attribute 39."""

import pytest

from eldp.lab import wait_for
from tests.support.bgp import sessions, speaker, stacks, wait_for_stacks
from tests.support.frr import Frr
from tests.support.gobgp import GoBgp

EGRESS, EGRESS6 = "198.19.0.1/32", "2001:db8::1/128"


class Star:
    """Three eldp routers around another vendor's: two of its AS, and one outside."""

    def __init__(self, lab):
        self.hub = lab.router("hub")
        self.routers = [lab.router(name) for name in ("egress", "client", "outsider")]
        self.egress, self.client, self.outsider = self.routers
        self.links = [lab.link(router, self.hub) for router in self.routers]
        self.asns = {near.address: 65001 for near, _ in self.links}
        self.asns[self.links[2][0].address] = 65002
        self.egress.ip(f"address add {EGRESS6} dev lo")
        settings = {}
        for number, (near, far) in enumerate(self.links, 1):
            hub = {"address": far.address, "asn": 65001}
            hub["families"] = ["ipv4-labeled", "ipv6-labeled"]
            settings[near.node] = speaker(near.node, number, [near], self.asns[near.address], [hub])
        settings[self.egress]["bgp"]["networks"] = [EGRESS, EGRESS6]
        origin, via = self.links[0][0], self.links[1][1].address
        transport = [{"via": via, "labels": [16001]}]
        settings[self.client]["fec"] = [
            {"prefix": [origin.address, origin.address6], "paths": transport}
        ]
        self.settings = settings

    def check_elc(self):
        """It survives reflection, and is lost where the hub makes itself the next hop."""
        for prefix in (EGRESS, EGRESS6):
            wait_for_stacks(self.client, prefix, [[16001, "EL"]])
        (stack,) = wait_for(lambda: stacks(self.outsider, EGRESS), "the route beyond the AS")
        assert "EL" not in stack
        (row,) = (row for row in self.outsider.show("bgp") if row["prefix"] == EGRESS)
        origin, hub = self.links[0][0].address, self.links[2][1].address
        assert row["note"] == f"attribute 39 is for the next hop {origin}, not {hub}"

    def check_withdrawal(self):
        def counts():
            return [row["sessions"] for r in self.routers for row in sessions(r).values()]

        before = counts()
        self.egress.ip(f"address del {EGRESS} dev lo")
        for router in (self.client, self.outsider):
            wait_for_stacks(router, EGRESS, [])
        assert counts() == before
        assert not any("malformed" in router.log for router in self.routers)


@pytest.fixture
def star(lab):
    return Star(lab)


def test_with_frr_elc_survives_reflection_and_is_lost_at_next_hop_self(lab, star):
    star.hub.ip("address add 198.19.0.9/32 dev lo")
    star.settings[star.outsider]["bgp"]["neighbors"][0]["password"] = "secret"
    first, second, outside = star.asns
    activate = "\n".join(
        [
            *(f"neighbor {address} activate" for address in star.asns),
            *(f"neighbor {address} route-reflector-client" for address in (first, second)),
        ]
    )
    peers = "\n".join(f"neighbor {address} remote-as {asn}" for address, asn in star.asns.items())
    frr = Frr(
        star.hub,
        ["bgpd"],
        f"""
        router bgp 65001
          bgp router-id 198.19.0.9
          no bgp ebgp-requires-policy
          no bgp default ipv4-unicast
          {peers}
          neighbor {outside} password secret
          address-family ipv4 unicast
            network 198.19.0.9/32
          address-family ipv4 labeled-unicast
            {activate}
          address-family ipv6 labeled-unicast
            {activate}
        """,
    )
    lab.start(star.settings)
    star.check_elc()
    wait_for_stacks(star.egress, "198.19.0.9/32", [[]])
    (path,) = frr.json(f"show bgp ipv4 labeled-unicast {EGRESS}")["paths"]
    assert path["remoteLabel"] == 3
    star.check_withdrawal()


def test_with_gobgp_elc_survives_reflection_and_is_lost_at_next_hop_self(lab, star):
    families = "ipv4-labelled-unicast", "ipv6-labelled-unicast"
    gobgp = GoBgp(star.hub, 65001, "198.19.0.9", star.asns, families)
    lab.start(star.settings)
    star.check_elc()
    assert gobgp.rib("ipv4-mpls")[EGRESS][0]["nlri"]["labels"] == [3]
    for verb, expected in (("add", [[24001]]), ("del", [])):
        gobgp.run("global", "rib", "-a", "ipv4-mpls", verb, "198.18.9.0/24", "24001")
        wait_for_stacks(star.outsider, "198.18.9.0/24", expected)
    star.check_withdrawal()
