"""What eldp puts on the host comes back when it is changed, and when it was refused at first."""

import re
import resource
import signal
import socket
import subprocess

import pytest

from eldp.lab import Lab, wait_for

FEC = "198.19.0.0/16"


class Furnished:
    """A router with a steering table, a shaped link and a pseudowire."""

    def __init__(self, lab, router):
        self.router, peer = router, lab.host("peer")
        self.core, self.far = lab.link(self.router, peer, mtu=1600)
        self.circuit, _ = lab.link(self.router, peer, addressed=False)
        dev, via = self.core.dev, self.far.address
        self.settings = {
            "node": {"core": [dev]},
            "fec": [{"prefix": [FEC, "2001:db8:9::/48"], "paths": [{"via": via, "labels": [100]}]}],
            "pseudowire": {
                "dev": self.circuit.dev,
                "in": 300,
                "paths": [{"via": via, "labels": [301]}],
            },
            "slicing": {"slid_bits": 4, "link_rate": {dev: "100mbit"}},
            "slice": [{"id": 1, "match": {"dscp": 8}, "rate": {dev: "50mbit"}}],
        }
        self.router.start(self.settings)
        self.veth = re.search(r"eldp\w{4}", self.router.ip("link"))[0]
        self.table = re.search(r"lookup (\d+) proto 79", self.router.ip("rule"))[1]
        self.intact = self.furniture()

    def furniture(self):
        dev = self.core.dev
        shown = self.shell(
            *(f"ip {v} rule; ip {v} route show table {self.table}" for v in ("-4", "-6")),
            f"tc class show dev {dev}; tc qdisc show dev {dev}",
            f"ethtool -k {self.veth} | grep tx-checksumming",
            f"for d in {self.veth} {self.veth}x {self.circuit.dev}; do ip link show $d; done"
            " | grep -o '<.*> mtu [0-9]*\\|ether [^ ]*'",
        )
        return sorted(re.sub(r"(refcnt|direct_packets_stat) \d+", "", shown).splitlines())

    def shell(self, *lines, check=False):
        return self.router.run("sh", "-ec" if check else "-c", "\n".join(lines), check=check).stdout

    def wait_until_intact(self):
        wait_for(lambda: self.furniture() == self.intact, "all to be put back")
        with self.far.capture() as capture, self.router.socket(socket.AF_INET) as sender:
            sender.sendto(b"own", ("198.19.0.9", 9))
            assert wait_for(capture.labelled, "the router's own packet")[0].labels == [100]


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        yield (net := Furnished(lab, lab.router("router")))
        assert "Traceback" not in net.router.log


@pytest.mark.parametrize(
    "commands",
    [
        (
            "ip link delete {veth}",
            "tc qdisc delete dev {core} root",
            "ip link set {circuit} promisc off",
        ),
        (
            "ip rule delete priority 32000; ip -6 rule delete priority 32000",
            "ip route flush table {table}; ip link set {veth} mtu 1500 arp on",
            "tc class change dev {core} classid 6790:14 htb rate 1mbit",
        ),
        (
            f"ip route replace {FEC} dev {{core}} table {{table}}",
            "ip -6 route delete 2001:db8:9::/48 table {table}",
            "ip route add 198.19.7.0/24 dev {veth} proto 79 table {table}",
            "tc class delete dev {core} classid 6790:18",
        ),
        (
            "ethtool -K {veth} tx on",
            "tc qdisc delete dev {core} parent 6790:3",
            "tc qdisc add dev {core} parent 6790:3 handle 3: bfifo",
        ),
    ],
)
def test_what_another_tool_changes_is_put_back(net, commands):
    names = {"veth": net.veth, "table": net.table, "core": net.core.dev, "circuit": net.circuit.dev}
    net.router.reload()  # or eldp would take these cases together for a fight
    net.shell(*(command.format(**names) for command in commands), check=True)
    net.wait_until_intact()


def test_someone_elses_root_qdisc_is_reported_and_left_until_it_goes(net):
    net.shell(f"tc qdisc replace dev {net.core.dev} root handle 1: pfifo", check=True)
    wait_for(lambda: "someone else's root qdisc (pfifo 1:)" in net.router.log)
    net.shell(f"tc qdisc delete dev {net.core.dev} root handle 1:", check=True)
    net.wait_until_intact()


def test_what_the_kernel_refuses_for_a_while_ends_up_right(net):
    router, before = net.router, len(net.router.log)
    limits = resource.prlimit(router.daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(router.daemon.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        router.ip(
            f"link delete {net.veth}",
            f"link set {net.circuit.dev} promisc off",
            f"link set {net.core.dev} mtu 1700",
        )
        for what in ("the veth and rules", "the slices' qdiscs", "offloads and filters"):
            wait_for(
                lambda what=what: re.search(f"{what}.*Too many open", router.log[before:]), what
            )
        router.ip(f"link set {net.core.dev} mtu 1600")
    finally:
        resource.prlimit(router.daemon.pid, resource.RLIMIT_NOFILE, limits)
    net.wait_until_intact()


def test_a_steered_route_follows_the_mtu_of_its_paths(net):
    net.router.ip(f"link set {net.core.dev} mtu 1700")
    wait_for(lambda: "mtu 1696" in net.router.ip(f"route show {FEC} table {net.table}"))
    net.router.ip(f"link set {net.core.dev} mtu 1600")
    net.wait_until_intact()


def test_a_full_state_folder_holds_up_no_change_and_loses_no_claim(lab):
    router = lab.router("router")
    router.state_dir.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "x", router.state_dir], check=True)
    try:
        net = Furnished(lab, router)
        router.reload({"node": net.settings["node"]})
        filler = router.state_dir / "filler"
        with pytest.raises(OSError):
            filler.write_bytes(bytes(1 << 20))
        router.reload(net.settings)
        net.wait_until_intact()
        assert "the slices' qdiscs" in str(router.show("status")["faults"])
        filler.unlink()
        wait_for(lambda: not router.show("status")["faults"], "the claims to be saved")
        router.stop(signal.SIGKILL)
        router.eldp("detach")
        assert not re.search("htb|PROMISC", net.shell("tc qdisc", "ip link"))
    finally:
        subprocess.run(["umount", "--lazy", router.state_dir], check=True)
