"""One router with two customers, a global edge, a core link and a management port."""

import re
from ipaddress import ip_address

from eldp.lab import wait_for
from eldp.model.labels import StackEntry
from eldp.model.packet import ICMP, ICMPV6, UDP, Frame, ip_packet, udp_datagram

SUBNETS = {"core": 0, "edge": 2, "mgmt": 50, "blue": 100, "red": 101}
LOCAL_LABELS = {"blue": 24001, "red": 24002}
REMOTE_LABELS = {"blue": 25001, "red": 25002}
REMOTE = {4: "198.19.9.9", 6: "2001:db8:9::9"}
"""A host of each VPN's far site."""
GLOBAL_LABEL = 3000


def address(port, last, version=4):
    """The router is 1 on each link, and its neighbour 2."""
    n = SUBNETS[port]
    return f"198.18.{n}.{last}" if version == 4 else f"2001:db8:f{n:03}::{last}"


def datagram(source, destination, data=b"probe", ports=(4000, 9), **fields):
    ends = ip_address(source), ip_address(destination)
    return ip_packet(*ends, UDP, udp_datagram(*ends, *ports, data), **fields)


def icmp_of(frame):
    """Its type and code, if it is ICMP."""
    packet = frame.ip
    return tuple(packet.payload[:2]) if packet and packet.protocol in (ICMP, ICMPV6) else None


class EdgeRouter:
    def __init__(self, lab):
        self.router, self.near, self.far = lab.router("pe"), {}, {}
        self.router.sysctl("ipv4/icmp_ratemask", 0)
        self.router.sysctl("ipv6/icmp/ratelimit", 0)
        for port in SUBNETS:
            host = lab.host(port)
            ends = lab.link(self.router, host, names=(port, "eth0"), addressed=False)
            self.near[port], self.far[port] = ends
            for last, end in enumerate(ends, 1):
                owned = f"{address(port, last)}/24", f"{address(port, last, 6)}/64"
                end.node.ip(*(f"address add {one} dev {end.dev}" for one in owned))
            if port != "core":
                host.ip(*(f"route add default via {address(port, 1, v)}" for v in (4, 6)))
        self.hosts = {port: end.node for port, end in self.far.items()}
        self._captures = {port: end.capture() for port, end in self.far.items()}
        remote = ["198.19.9.0/24", "2001:db8:9::/48"]
        self.settings = {
            "node": {"core": ["core"], "edge": ["edge"]},
            "vrf": [
                {"name": n, "interfaces": n, "label": label} for n, label in LOCAL_LABELS.items()
            ],
            "fec": [
                {"vrf": name, "prefix": remote, "paths": self.paths(1000, label)}
                for name, label in REMOTE_LABELS.items()
            ],
        }

    def paths(self, *labels, via=2):
        return [{"via": address("core", via), "labels": list(labels)}]

    def send(self, port, packet, labels=(), **fields):
        stack = tuple(StackEntry(label) for label in labels)
        frame = Frame(self.near[port].mac, self.far[port].mac, stack, packet)._replace(**fields)
        self.hosts[port].inject("eth0", frame.encode())

    def seen(self, mark):
        """Each frame from the router that holds `mark`, with the port that it left by."""
        return [
            (port, frame)
            for port, capture in self._captures.items()
            for frame in capture.frames()
            if mark in frame.payload and frame.source != self.far[port].mac
        ]

    def first(self, mark):
        """Waits for one."""
        return wait_for(lambda: self.seen(mark), f"a frame with {mark}")[0]

    def kernel_way(self, question):
        """The device by which the kernel would send, "eldp" for any veth of eldp's, or None."""
        answer = self.router.run("ip", "route", "get", *question.split(), check=False).stdout
        found = re.search(r" dev (eldp|\S+)", answer)
        return found and found[1]

    def notices(self):
        return {(one["subject"], one["text"]) for one in self.router.show("status")["notices"]}
