"""A line of FRR routers whose two edges are set up by a recipe of the manual."""

import copy
import re
import tomllib
from itertools import pairwise

from tests.support.frr import Frr
from tests.support.kernel_mpls import enable_mpls, working_flows
from tests.support.manual import recipe

FLOWS = 50
_EDGES_NUMBER = re.compile(
    r"(?<=198\.19\.0\.)[12]|(?<=198\.18\.)[12]|(?<=2001:db8:)[12]|(?<=2001:db8::)[12]"
)


def at_far_end(text):
    """The recipe of the other edge, which has a 2 in its addresses where this one has a 1."""
    return _EDGES_NUMBER.sub(lambda digit: str(3 - int(digit[0])), text)


class RecipeLine:
    """Two links join each router to the next. `hops` has their ends, from left to right."""

    def __init__(self, lab, title, transit_routers):
        self.lab = lab
        self.transits = [lab.router(f"p{n + 1}") for n in range(transit_routers)]
        self.edges = pe1, pe2 = lab.router("pe1"), lab.router("pe2")
        self.hops = [
            [lab.link(a, b, names=self._names(a, b, n), mtu=1600) for n in (0, 1)]
            for a, b in pairwise([pe1, *self.transits, pe2])
        ]
        near = recipe(title)
        self._recipes = {pe1: near, pe2: {kind: at_far_end(text) for kind, text in near.items()}}
        self.settings = {edge: tomllib.loads(own["toml"]) for edge, own in self._recipes.items()}
        self.frr = {}

    def site(self, name, side, port):
        """A host at 198.18.N.2 and 2001:db8:N::2, behind the edge router N, which is 1 or 2."""
        host = self.lab.host(name)
        self.lab.link(host, self.edges[side - 1], names=("eth0", port), addressed=False)
        for subnet, length in ((f"198.18.{side}.", 24), (f"2001:db8:{side}::", 64)):
            host.ip(f"address add {subnet}2/{length} dev eth0", f"route add default via {subnet}1")
        return host

    def start_frr(self, *daemons):
        """With the core links down: a dual-stack ldpd that meets a neighbour while it is half
        configured may refuse that neighbour's session for good."""
        ends = [near for hop in self.hops for near, _ in hop]
        for end in ends:
            end.node.sysctl(f"ipv6/conf/{end.dev}/keep_addr_on_down", 1)
            end.node.ip(f"link set {end.dev} down")
        ipv6 = "ospf6d" in daemons
        for number, router in enumerate(self.transits, 11):
            devices = ["left0", "left1", "right0", "right1"]
            enable_mpls(router, *devices)
            router.ip(
                f"address add 198.19.0.{number} dev lo", f"address add 2001:db8::{number} dev lo"
            )
            text = _transit(number, devices, ipv6) + _haste(devices, ipv6)
            self.frr[router] = Frr(router, [name for name in daemons if name != "bgpd"], text)
        for router, own in self._recipes.items():
            router.run("sh", "-ec", own["sh"])
            self.frr[router] = Frr(router, daemons, own["frr"] + _haste(["core0", "core1"], ipv6))
        for end in ends:
            end.node.ip(f"link set {end.dev} up")

    def without_elc(self, router):
        settings = copy.deepcopy(self.settings[router])
        del settings["kernel"]["elc"]
        return settings

    def stacks(self, *ends):
        """Of `Flows(*ends)` from left to right: for each hop, a set for each of its two links."""
        seen_at = [
            [next(e for e in link if e.node in self.transits) for link in hop] for hop in self.hops
        ]
        with working_flows(*ends) as flows:
            captures = [[end.capture() for end in hop] for hop in seen_at]
            assert flows.send(range(FLOWS)) == 0
            return [[_stacks(capture, flows.port) for capture in hop] for hop in captures]

    def _names(self, left, right, number):
        return (
            f"{'core' if left in self.edges else 'right'}{number}",
            f"{'core' if right in self.edges else 'left'}{number}",
        )


def _stacks(capture, port):
    with capture:
        frames = (frame for frame in capture.frames() if frame.ip)
        return {tuple(f.labels) for f in frames if f.ip.payload[2:4] == port.to_bytes(2)}


def _transit(number, devices, ipv6):
    protocols = ["ip ospf", *["ipv6 ospf6"] * ipv6]
    families = [("ipv4", f"198.19.0.{number}"), *[("ipv6", f"2001:db8::{number}")] * ipv6]
    lines = [f"ip router-id 198.19.0.{number}"]
    for dev in ("lo", *devices):
        lines += [f"interface {dev}", *(f"{protocol} area 0" for protocol in protocols)]
        lines += [f"{protocol} network point-to-point" for protocol in protocols if dev != "lo"]
    lines += [*(f"router {protocol.split()[1]}\nexit" for protocol in protocols), "mpls ldp"]
    for family, address in families:
        lines += [f"address-family {family}", f"discovery transport-address {address}"]
        lines += [f"interface {dev}" for dev in devices]
    return "\n".join(lines)


def _haste(devices, ipv6):
    """Timers for neighbours that find each other soon, and stay through any stall."""
    lines = ["", "end", "configure terminal"]
    for dev in devices:
        lines.append(f"interface {dev}")
        for protocol in ["ip ospf", *["ipv6 ospf6"] * ipv6]:
            lines += [f"{protocol} hello-interval 2", f"{protocol} dead-interval 600"]
    lines += ["mpls ldp", "discovery hello holdtime 600", "discovery hello interval 3"]
    return "\n".join(lines)
