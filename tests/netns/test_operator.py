"""What the log and the tables tell an operator when things change, and `clear`."""

import json
import re
import signal
import tomllib

import pytest

from eldp.errors import EldpError
from eldp.lab import Lab, wait_for
from tests.support.edge_router import REMOTE, EdgeRouter, address, datagram
from tests.support.metrics import scrape

VIA, SILENT = address("core", 2), address("core", 99)
LSP, OVER = "198.19.0.9/32", "198.19.50.0/24"


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.router.sysctl("ipv4/neigh/core/retrans_time_ms", 100)
        net.router.ip("address add 198.19.0.1 dev lo")
        net.settings["label"] = [{"in": 2000, "paths": net.paths(2001)}]
        net.settings["fec"] += [
            {"prefix": LSP, "paths": net.paths(900, "EL")},
            {"prefix": OVER, "over": LSP[:-3], "service_label": 50},
        ]
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def logged(net, start, *patterns):
    """Waits for a line of each kind after `start`, and requires that there is just one."""
    for pattern in patterns:
        found = wait_for(lambda p=pattern: re.findall(p, net.router.log[start:]), pattern)
        assert len(found) == 1


def test_a_link_that_fails_is_logged_and_is_the_reason_in_every_table(net):
    router, start = net.router, len(net.router.log)
    assert " is down" not in router.log
    net.hosts["core"].ip("link set eth0 down")
    cause = "core has no carrier"
    logged(
        net,
        start,
        f"warning: link core is down: {cause}",
        f"warning: next hop {VIA} on core is down: {cause}",
        rf"warning: 6 FECs \(.*, \.\.\.\) have lost the last path: {cause}",
    )
    rows = [
        *router.show("paths"),
        *router.show("labels", label=2000)[0]["paths"],
        *(row for row in router.show("status")["interfaces"] if row["name"] == "core"),
    ]
    assert {(row["up"], row["reason"]) for row in rows} == {(False, cause)}
    assert cause in router.eldp("show", "fecs", LSP).stdout
    net.hosts["core"].ip("link set eth0 up")
    logged(net, start, "info: link core is up again", r"6 FECs .* have found a path again\n")
    wait_for(lambda: not any("reason" in row for row in router.show("paths")), "ARP's answer")


def test_a_fec_that_loses_its_el_or_its_neighbor_is_logged_with_the_cause(net):
    router, start, lsp = net.router, len(net.router.log), net.settings["fec"][-2]
    lsp["paths"] = net.paths(900)
    router.reload(net.settings)
    logged(
        net,
        start,
        "reloaded on command; changed: fec\n",
        f"FEC {LSP} has lost the EL: the static route has none",
        f"FEC {OVER} has lost the EL: the LSP below has none",
    )
    lsp["paths"] = net.paths(900, via=99)
    router.configure(net.settings)
    router.daemon.send_signal(signal.SIGHUP)
    cause = f"{SILENT} does not answer ARP"
    logged(net, start, "reloaded on SIGHUP", f"next hop {SILENT} on core is down: {cause}")
    wait_for(lambda: re.search(f"{LSP}.* lost the last path: {cause}", router.log[start:]))

    def reason_while_asking():
        reason = router.show("fecs", prefix=LSP)[0]["paths"][0]["reason"]
        return "INCOMPLETE" in router.ip(f"neighbour show {SILENT}") and reason

    router.sysctl("ipv4/neigh/core/retrans_time_ms", 60_000)
    wait_for(reason_while_asking, "the kernel to ask again")
    assert reason_while_asking() == cause
    router.sysctl("ipv4/neigh/core/retrans_time_ms", 100)


def test_clear_counters_zeroes_the_tables_and_not_the_metrics(net):
    def counts():
        tables = net.router.show("paths"), net.router.show("egress")
        forwarded = [sum(row["packets"] for row in rows) for rows in tables]
        return *forwarded, net.router.show("drops")["unknown_label"]

    def send(times):
        for labels in ([2000], [7, 99], [2999]) * times:
            net.send("core", datagram(REMOTE[4], address("edge", 2)), labels)
        wait_for(lambda: counts() == (times,) * 3, f"counts of {times}")

    net.hosts["edge"].ip("route del default")  # so that it does not answer
    send(3)
    net.router.eldp("clear", "counters")
    assert counts() == (0, 0, 0)
    send(2)
    assert scrape(net.router)["eldp_drops_total", "unknown_label"] == 5
    net.router.stop()
    net.router.start()
    assert counts() == (2, 2, 2)


def test_show_config_fills_in_defaults_and_hides_secrets(net):
    node = net.settings["node"] | {"router_id": "198.19.0.1"}
    ldp = {"interfaces": ["core"], "neighbors": [{"address": "198.19.0.2", "PassWord": "s3cret"}]}
    net.router.reload(net.settings | {"node": node, "ldp": ldp})
    text = net.router.eldp("show", "config").stdout
    net.router.reload(net.settings)
    shown = tomllib.loads(text)
    assert "s3cret" not in text
    assert shown["ldp"]["neighbors"][0]["PassWord"] == "(hidden)"
    assert (shown["node"]["erld"], shown["label"][0]["paths"][0]["weight"]) == (16, 1)
    assert (shown["metrics"]["listen"], shown["kernel"]["export"]) == ("127.0.0.1:9790", True)


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("show", {"table": "labels", "label": 2999}, "label 2999 is not in the label table"),
        ("clear_neighbor", {"address": "198.19.0.77"}, "no session with 198.19.0.77"),
        ("clear_neighbor", {"address": "peer"}, "must be an IP address"),
        ("ping", {"prefix": LSP}, "needs node.router_id"),
        ("trace", {"prefix": LSP}, "needs node.router_id"),
        ("samples", {}, "needs slicing.sample_bit"),
    ],
)
def test_what_is_missing_is_named(net, command, arguments, message):
    with pytest.raises(EldpError, match=message):
        net.router.request(command, **arguments)


def test_an_empty_table_names_the_key_that_would_fill_it(net):
    result = net.router.eldp("show", "marks", "--json")
    assert (json.loads(result.stdout), "needs slicing.mark_bit" in result.stderr) == ([], True)
