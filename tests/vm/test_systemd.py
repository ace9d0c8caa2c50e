"""The shipped unit, under the systemd that is the guest's first process."""

import os
import re
import resource
import shutil
import subprocess
import sys
import sysconfig
import time
from ipaddress import ip_address
from pathlib import Path

import pytest
import tomli_w

from eldp.config import bgp, isis, ldp, node
from eldp.control import request
from eldp.datapath.dataplane import compile_dataplane
from eldp.datapath.settings import Settings
from eldp.features.slices.loss import STEPPED
from eldp.lab import wait_for
from eldp.lab.router import plain_values
from tests.support.kernel_mpls import label_table, mpls_sysctl, working_flows
from tests.support.liveness import has_ended

PROJECT = Path(__file__).parents[2]
UNITS, CONFIG = Path("/etc/systemd/system"), Path("/etc/eldp/eldp.toml")
COMMAND, LIBRARY = Path("/usr/local/bin/eldp"), Path("/usr/local/lib/eldp")


def systemctl(*words, check=True):
    return subprocess.run(
        ["systemctl", *words, "eldp"], check=check, capture_output=True, text=True
    )


def unit(name):
    return systemctl("show", "--value", "--property", name).stdout.strip()


def show(table):
    return request(Path("/run/eldp"), "show", table=table)


def journal():
    query = f"_SYSTEMD_INVOCATION_ID={unit('InvocationID')}"
    return subprocess.check_output(["journalctl", query, "--no-pager"], text=True)


@pytest.fixture(scope="module")
def installed():
    """Laid out as `make install` does it, which needs a network."""
    for folder in (LIBRARY, COMMAND.parent, CONFIG.parent):
        folder.mkdir(parents=True, exist_ok=True)
    for name in ("eldp", "bpf"):
        (LIBRARY / name).mkdir()
    layers = f"lowerdir={LIBRARY}:{sysconfig.get_path('purelib')}"
    subprocess.run(["mount", "-t", "overlay", "-o", layers, "eldp", LIBRARY], check=True)
    for name in ("eldp", "bpf"):
        subprocess.run(["mount", "--bind", PROJECT / name, LIBRARY / name], check=True)
    launcher = (PROJECT / "deploy/eldp.sh").read_text()
    COMMAND.write_text(launcher.replace("/usr/bin/python3", os.path.realpath(sys.executable)))
    COMMAND.chmod(0o755)
    shutil.copy(PROJECT / "deploy/systemd/eldp.service", UNITS)


@pytest.fixture
def router(lab, installed):
    """The guest's first network namespace, where the unit runs as it is shipped."""
    router = lab.host("router")
    for words in (("delete", router.netns), ("attach", router.netns, "1")):
        subprocess.run(["ip", "netns", *words], check=True)
    router.ip("link set lo up")
    yield router
    systemctl("stop")
    log = subprocess.check_output(["journalctl", "--unit", "eldp", "--no-pager"], text=True)
    print(log)
    assert "Traceback" not in log


def test_the_unit_starts_reloads_and_restarts_without_losing_a_packet(lab, router, monkeypatch):
    # Under emulation, bcc would take longer over the data plane than the unit allows for a start.
    # The unit's daemon still runs it, for the tracing of losses.
    monkeypatch.setenv("ELDP_CACHE_DIR", "/run/eldp/compiled")
    compile_dataplane(Settings())
    left, right = lab.host("left"), lab.host("right")
    source, edge = lab.link(left, router, names=("eth0", "edge0"))
    core, sink = lab.link(router, right, names=("core0", "eth0"))
    left.ip(f"route add default via {edge.address}")
    right.ip("address add 198.19.0.9 dev lo")
    right.sysctl("mpls/platform_labels", 16)  # the kernel pops explicit null by itself
    right.sysctl(f"mpls/conf/{sink.dev}/input", 1)
    beyond = ip_address("198.19.0.9")

    def configure(label):
        paths = [{"via": sink.address, "labels": [0]}]
        settings = {
            "node": {"edge": [edge.dev], "core": [core.dev]},
            "fec": [{"prefix": beyond, "paths": paths}],
            "label": [{"in": label, "paths": paths}],
        }
        CONFIG.write_text(tomli_w.dumps(plain_values(settings)))

    def labels():
        return [row["label"] for row in show("labels")]

    def liveness():
        return wait_for(lambda: show("status")["liveness_pid"])

    def restarted_after(*kill):
        before = unit("MainPID")
        systemctl("kill", "--signal", "KILL", *kill)
        wait_for(lambda: unit("MainPID") not in ("0", before) and unit("SubState") == "running")

    configure(100)
    systemctl("start")
    assert (unit("ActiveState"), labels(), list(label_table(router))) == ("active", [100], [100])
    assert {row["level"] for row in show("status")["notices"]} <= {"note"}
    first, survivor = unit("MainPID"), liveness()
    assert os.getpriority(os.PRIO_PROCESS, survivor) < 0

    with working_flows(left, source.address, right, beyond) as flows, flows.running(16, rate=50):
        configure(200)
        systemctl("reload")
        assert (unit("MainPID"), labels(), list(label_table(router))) == (first, [200], [200])

        configure(7)
        assert systemctl("reload", check=False).returncode
        assert (unit("ActiveState"), labels()) == ("active", [200])

        configure(300)
        systemctl("restart")
        second = unit("MainPID")
        assert (second != first, labels(), list(label_table(router))) == (True, [300], [300])

        assert liveness() == survivor
        restarted_after("--kill-who", "main")
        assert liveness() == survivor
        restarted_after()
        last = liveness()
        systemctl("stop")
        assert last != survivor and not has_ended(last)
        assert "xdp" in router.ip(f"link show {core.dev}")
    assert len(flows.arrivals) == flows.sent > 0

    router.run(COMMAND, "detach")
    assert has_ended(last)
    assert "xdp" not in router.ip("link")
    assert (label_table(router), mpls_sysctl(router, "platform_labels")) == ({}, 0)


def every_protocol(number, near, far, strangers=0):
    """For the router 198.19.0.`number`. Its real neighbour's password is the last to be set."""
    own, other = f"198.19.0.{number}", f"198.19.0.{3 - number}"
    near.node.ip(f"address add {own}/32 dev lo")
    absent = [{"address": f"198.19.1.{n}", "password": f"key {n}"} for n in range(strangers)]
    peers = [*absent, {"address": far.address, "password": "key"}]
    return {
        "node": {"name": f"r{number}", "router_id": own, "core": [near.dev]},
        "isis": {
            "net": f"49.0001.0000.0000.000{number}.00",
            "interfaces": [near.dev],
            "sid_index": number,
        },
        "ldp": {
            "interfaces": [near.dev],
            "neighbors": [*absent, {"address": other, "password": "key"}],
        },
        "rsvp": {"interfaces": [near.dev], "tunnel": {"name": "across", "to": other}},
        "bgp": {"asn": 65001, "neighbors": [peer | {"asn": 65001} for peer in peers]},
        "bfd": {"interval_ms": 2000, "multiplier": 10, "neighbor": {"address": far.address}},
        "slicing": {"slid_bits": 4, "mark_bit": 1, "mark_period": 2},
        "slice": {"id": 1, "rate": {near.dev: "1gbit"}},
    }


def test_every_protocol_runs_at_its_limits_and_minds_no_step_of_the_clock(lab, router, monkeypatch):
    peer = lab.router("peer")
    near, far = lab.link(router, peer, names=("core1", "eth0"))
    option_memory = Path("/proc/sys/net/core/optmem_max")
    as_it_was = option_memory.read_text()
    settings = every_protocol(2, near, far, min(bgp.MAX_NEIGHBORS, ldp.MAX_NEIGHBORS) - 1)
    CONFIG.write_text(tomli_w.dumps(plain_values(settings | {"control": {"group": "nogroup"}})))
    monkeypatch.setenv("ELDP_CACHE_DIR", "/run/eldp/compiled")  # it compiles for the unit too
    peer.start(every_protocol(1, far, near))
    systemctl("start")

    def all_are_up():
        rows = [*show("neighbors"), *show("bfd"), *show("tunnels")]
        working = (row for row in rows if row["state"] in ("up", "operational", "established"))
        kinds = {row.get("protocol") or row["role"] for row in working}
        return kinds >= {"isis", "ldp", "bgp", "neighbor", "head", "tail"}

    wait_for(all_are_up, "IS-IS, LDP, BGP, BFD and both tunnels")
    wait_for(
        lambda: {row["level"] for row in show("status")["notices"]} <= {"note"},
        "LDP's first labels, after which nothing is amiss",
    )
    status = show("status")
    assert not status["faults"]
    listening = router.run("ss", "-Htln").stdout
    assert ":179 " in listening and ":646 " in listening and option_memory.read_text() == as_it_was
    most = 2 * (node.MAX_INTERFACES + isis.MAX_CIRCUITS + bgp.MAX_NEIGHBORS + ldp.MAX_NEIGHBORS)
    assert resource.prlimit(status["pid"], resource.RLIMIT_NOFILE)[0] > most

    before = journal()
    for step in (3601, -3601):
        time.clock_settime(time.CLOCK_REALTIME, time.time() + step)
        wait_for(lambda step=step: f"stepped by {'+' if step > 0 else '-'}" in journal())
    wait_for(lambda: any(row["doubt"] == STEPPED for row in show("marks")), "a period in doubt")
    news = set(journal().splitlines()) - set(before.splitlines())
    losses = [line for line in news if re.search("is down|ended", line) and "198.19.1." not in line]
    assert all_are_up() and not losses
    router.run(COMMAND, "detach")
