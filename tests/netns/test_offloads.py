"""Offloads and filters, as far as veths and bridges have them. tests/vm/drivers has the NICs."""

import json
import re
import signal

import pytest

from eldp.lab import wait_for
from eldp.state import State

PATH = {"via": "198.18.0.2", "dev": "core0", "labels": [100]}
SETTINGS = {
    "node": {"edge": ["near", "br0"], "core": ["core0"]},
    "pseudowire": [{"dev": "ac0", "in": 30001, "paths": [PATH]}],
    "p2mp": [{"name": "tv", "prefix": "233.252.0.0/24", "branches": [{"paths": [PATH]}]}],
}
OPTIONAL = {
    "ethtool -K far tx off",
    "ethtool -K far txvlan off",
    "ethtool -K far tx-vlan-stag-hw-insert off",
    "ethtool -K member gro off",
    *(f"ip link set {dev} allmulticast on" for dev in ("near", "br0", "core0")),
}


@pytest.fixture
def router(lab):
    router, other = lab.router("router"), lab.host("other")
    for dev in ("core0", "ac0", "member"):
        lab.link(router, other, names=(dev, dev), mtu=1600 if dev == "core0" else 1500)
    router.ip(
        "link add near up type veth peer far",
        "link set far up",
        "link add br0 up type bridge",
        "link set member master br0",
    )
    router.run("ethtool", "-K", "far", "tx-checksum-sctp", "off")  # not to come back on
    router.configure(SETTINGS)
    return router


def switches(router):
    """Each device's filters and offloads, as `ip` and `ethtool` show them."""
    links = json.loads(router.run("ip", "-json", "link").stdout)
    return {
        link["ifindex"]: (
            {"PROMISC", "ALLMULTI"}.intersection(link["flags"]),
            re.findall(
                r"(?:checksum|vlan|generic-receive).*: \w+",
                router.run("ethtool", "-k", link["ifname"]).stdout,
            ),
        )
        for link in links
        if not link["ifname"].startswith("eldp")
    }


def has_gro(router):
    return "generic-receive-offload: on" in router.run("ethtool", "-k", "member").stdout


def commands(text):
    return set(re.findall(r"`((?:ethtool -K|ip link set) [a-z].*?)`", text))


def test_each_change_is_logged_kept_in_force_and_undone_by_detach_after_a_kill(router):
    before = switches(router)
    assert not commands(router.eldp("check", "-c", router.config_file).stderr)
    router.start()
    assert commands(router.log) == OPTIONAL | {"ip link set ac0 promisc on"}
    managed = switches(router)
    assert managed != before
    assert not commands(str(router.show("status")["notices"]))

    router.run("sh", "-ec", "ethtool -K member gro on; ip link set near allmulticast off")
    wait_for(lambda: switches(router) == managed, "the offloads to be set again")

    router.stop(signal.SIGKILL)
    logged = len(router.log)
    router.start()
    assert not commands(router.log[logged:]), "a restart must not reset a NIC"
    router.stop(signal.SIGKILL)
    router.ip("link set far down", "link set far name renamed")
    router.eldp("detach")
    assert switches(router) == before


def test_told_not_to_eldp_changes_them_back_and_names_the_commands_that_mend_them(router):
    router.start()
    managed, logged = switches(router), len(router.log)
    router.reload(SETTINGS | {"node": SETTINGS["node"] | {"manage_offloads": False}})
    warnings = "".join(re.findall(".*; run `.*", router.log[logged:]))
    check = router.eldp("check", "-c", router.config_file).stderr
    assert commands(warnings) == commands(check) == OPTIONAL
    assert commands(router.eldp("doctor", check=False).stdout) == OPTIONAL

    router.run("sh", "-ec", "; ".join(OPTIONAL))
    wait_for(lambda: not commands(str(router.show("status")["notices"])), "the notices to go")
    router.eldp("detach")
    circuit = json.loads(router.run("ip", "-json", "link", "show", "ac0").stdout)[0]["ifindex"]
    managed[circuit][0].remove("PROMISC")
    assert switches(router) == managed, "what the operator has set is not eldp's to undo"


def test_a_device_is_looked_after_only_while_it_is_below_a_port(router):
    router.start({"node": {"edge": ["br0"]}})
    assert not has_gro(router)
    router.ip("link set member nomaster")
    wait_for(lambda: has_gro(router), "GRO to be given back")
    router.ip("link set member master br0")
    wait_for(lambda: not has_gro(router), "GRO to be turned off")
    router.reload({"node": {"core": ["core0"]}})
    assert has_gro(router)


def test_eldp_gives_way_to_a_tool_that_keeps_turning_one_on_until_a_reload(router):
    router.start({"node": {"edge": ["br0"]}})
    for _ in range(4):
        wait_for(lambda: not has_gro(router), "GRO to be turned off")
        router.run("ethtool", "-K", "member", "gro", "on")
    wait_for(lambda: "keeps undoing `ethtool -K member gro off`" in router.log)
    assert has_gro(router)
    router.reload()
    assert not has_gro(router)


def test_detach_undoes_the_promiscuous_mode_that_the_last_release_has_set(router):
    before = switches(router)
    router.ip("link set ac0 promisc on")
    router.state_dir.mkdir()
    circuit = json.loads(router.run("ip", "-json", "link", "show", "ac0").stdout)[0]["ifindex"]
    State(router.state_dir).save("promiscuous", [circuit])
    router.eldp("detach")
    assert switches(router) == before
