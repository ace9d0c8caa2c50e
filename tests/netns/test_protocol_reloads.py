"""A refused reload and a full state folder leave the protocols' work alone."""

import contextlib
import socket
import subprocess

import pytest

from bench.bgp_lsp import eldp_intake
from eldp.errors import EldpError
from eldp.lab import wait_for
from tests.support.bgp import ScriptedNeighbor, labelled_update, sessions, speaker, wait_for_stacks
from tests.support.lsp_network import Network, stacks


def test_a_reload_that_is_refused_ldps_port_or_a_label_drops_no_session(lab):
    router = lab.router("r")
    near, far = lab.link(router, lab.host("other"))
    neighbors = [{"address": far.address, "asn": 65001}, {"address": "198.19.9.9", "asn": 65002}]
    running = speaker(router, 1, [near], 65001, neighbors)
    router.start(running)
    with ScriptedNeighbor(far, near.address) as script:
        script.open(65001)
        script.update(labelled_update("198.18.1.0/24", 101, far.address))
        wait_for_stacks(router, "198.18.1.0/24", [[101]])
        (label,) = (row["label"] for row in router.show("labels"))
        with pytest.raises(EldpError, match=f'label {label} is in use by "bgp 198.18.1.0/24"'):
            router.reload(running | {"label": [{"in": label, "pop": True}]})
        ldp = {"node": running["node"], "ldp": {"interfaces": [near.dev], "accept_targeted": True}}
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            with router.socket(kind=kind) as rival:
                rival.bind(("", 646))
                with pytest.raises(EldpError, match="cannot open LDP's port 646"):
                    router.reload(ldp)
        script.update(labelled_update("198.18.1.0/24", 102, far.address))
        wait_for_stacks(router, "198.18.1.0/24", [[102]])
        assert sessions(router)[str(far.address)]["sessions"] == 1
    router.reload(ldp)
    assert router.run("ss", "-Htln", "sport", "=", "646").stdout


def test_labels_are_advertised_with_a_full_state_folder_and_saved_once_there_is_room(lab):
    net = Network(lab, "ingress", "transit", "egress")
    ingress, transit, egress = net.routers
    net.join(ingress, transit), net.join(transit, egress)
    for near, far in net.ends:
        near.ip(f"route add {net.id[far]} via {net.ends[far, near].address}")
    transit.state_dir.mkdir()
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", transit.state_dir], check=True
    )
    try:
        lab.start(
            {r: {"node": net.node(r), "ldp": {"interfaces": net.core[r]}} for r in net.routers}
        )
        journal, ballast = (transit.state_dir / n for n in ("labels.state.json.journal", "ballast"))
        wait_for(lambda: len(transit.show("labels")) == 2, "the first labels")
        with contextlib.suppress(OSError), ballast.open("wb", 0) as file:
            while True:
                file.write(bytes(4096))
        prefixes = [f"198.19.9.{n}/32" for n in range(1, 200)]  # more than the journal's last page
        egress.ip(*(f"address add {prefix} dev lo" for prefix in prefixes))
        for near, far in ((transit, egress), (ingress, transit)):
            near.ip(*(f"route add {p} via {net.ends[far, near].address}" for p in prefixes))
        wait_for(lambda: ingress.show("status")["fecs"] == len(prefixes) + 1, "the new labels")
        assert stacks(ingress, prefixes[0]) and journal.read_text().count("ldp") < len(prefixes)
        ballast.unlink()
        wait_for(lambda: all(prefix in journal.read_text() for prefix in prefixes), "the journal")
        assert "Traceback" not in transit.log
    finally:
        subprocess.run(["umount", "-l", transit.state_dir], check=True)


def test_packets_of_bgp_routes_follow_a_new_label_of_the_lsp_below():
    assert len(eldp_intake(600, changes=1)[1]) == 1
