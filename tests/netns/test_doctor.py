"""`eldp doctor` on a host that is set up badly."""

import json
import re

import pytest


@pytest.fixture
def router(lab):
    router = lab.router("router")
    lab.link(router, router, names=("core0", "peer0"))
    lab.link(router, lab.host("customer"), names=("edge0", "eth0"))
    router.configure({"node": {"core": ["core0"], "edge": ["edge0"]}})
    return router


def problems(router, *arguments, prefix=()):
    """The exit status, and the warnings and errors."""
    command = router.eldp_command("doctor", "--json", *arguments)
    result = router.run(*prefix, *command, check=False)
    findings = json.loads(result.stdout)
    return result.returncode, [f for f in findings if f["level"] in ("warning", "error")]


def test_the_commands_that_doctor_gives_cure_what_it_finds(router):
    router.sysctl("ipv4/ip_forward", 0)
    router.sysctl("ipv6/conf/all/forwarding", 0)
    router.sysctl("ipv4/conf/all/rp_filter", 1)
    router.run("ethtool", "-K", "peer0", "tx", "on")
    router.ip("link set edge0 down")

    status, found = problems(router, "-c", router.config_file)
    commands = {re.search("`(.*?)`", finding["remedy"])[1] for finding in found}
    assert (status, commands) == (
        1,
        {
            "ethtool -K peer0 tx off",
            "ip link set edge0 up",
            "sysctl -w net.ipv4.ip_forward=1",
            "sysctl -w net.ipv6.conf.all.forwarding=1",
            "sysctl -w net.ipv4.conf.core0.rp_filter=2",
        },
    )
    for command in commands:
        router.run(*command.split())
    router.start()
    assert problems(router) == (0, [])
    assert "veth, in native XDP" in router.eldp("doctor").stdout


def test_doctor_names_what_would_stop_a_daemon_or_slow_it(router):
    router.start({"node": {"core": ["core0"], "xdp": "generic"}})
    status, found = problems(router)
    assert (status, [f["text"] for f in found]) == (0, ["veth, in generic XDP, which is slow"])

    router.configure("[node]\nerdl = 4")
    elsewhere = ("--state-dir", router.folder / "other", "-c", router.config_file)
    no_bcc = ("env", "-u", "ELDP_CACHE_DIR", "ELDP_BCC_PATH=/nonexistent")
    status, found = problems(router, *elsewhere, "core0", "core1", prefix=no_bcc)
    remedies = {finding["subject"]: finding["remedy"] for finding in found}
    assert status == 1
    assert "erld" in remedies["config"]
    assert "python3-bpfcc" in remedies["bcc"]
    assert "detach" in remedies["core0"]
    assert "core0" in remedies["core1"]


def test_without_privilege_doctor_checks_what_it_can(router):
    router.sysctl("ipv4/conf/core0/forwarding", 0)
    powerless = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
    status, found = problems(router, "core0", prefix=powerless)
    assert (status, [finding["remedy"] for finding in found]) == (
        0,
        ["run eldp as root", "run `sysctl -w net.ipv4.conf.core0.forwarding=1`"],
    )
