"""`eldp doctor` sees when one core forwards all labelled traffic. A veth runs on its sender's."""

import json
import os
from ipaddress import ip_address

from eldp.lab import wait_for
from eldp.model.labels import ELI, StackEntry
from eldp.model.packet import UDP, Frame, ip_packet
from tests.support.networks import loads

COUNT = 120
PACKET = ip_packet(ip_address("198.19.0.1"), ip_address("198.19.9.1"), UDP, bytes(30))


def test_it_suggests_node_spread_only_while_labels_keep_to_one_core(lab):
    router, cores = lab.router("router"), os.sched_getaffinity(0)
    first, second, *_ = sorted(cores)
    core, sender = lab.link(router, lab.host("sender"), names=("core0", "eth0"))
    paths = [{"via": sender.address, "labels": [17]}]
    settings = {
        "node": {"core": ["core0"]},
        "label": [{"in": 16, "paths": paths}],
        "fec": [{"prefix": "198.19.9.0/24", "paths": paths}],
    }
    router.start(settings)

    def send(on, labelled):
        wanted = sum(loads(router).values()) + COUNT
        os.sched_setaffinity(0, {on})
        try:
            for el in range(100, 100 + COUNT):
                stack = (StackEntry(16, ttl=9), StackEntry(ELI), StackEntry(el)) * labelled
                sender.node.inject("eth0", Frame(core.mac, sender.mac, stack, PACKET).encode())
        finally:
            os.sched_setaffinity(0, cores)
        wait_for(lambda: sum(loads(router).values()) == wanted, "all to be forwarded")

    def advice():
        findings = json.loads(router.eldp("doctor", "--json").stdout)
        return [f"{f['text']}; {f['remedy']}" for f in findings if f["subject"] == "queues"]

    send(first, labelled=True)
    send(second, labelled=False)
    (said,) = advice()
    assert f"100% was on core {first};" in said and 'node.spread = { core0 = "all" }' in said
    send(second, labelled=True)
    assert not advice()
    router.reload(settings | {"node": {"core": ["core0"], "spread": {"core0": [first]}}})
    for _ in range(20):
        send(first, labelled=True)
    assert not advice()
