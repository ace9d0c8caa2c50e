"""What a kill, a refused reload or another tool leaves behind is put right."""

import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from eldp.datapath.manifest import Manifest
from eldp.datapath.trie import MAX_NODES
from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.model.packet import Frame
from tests.support import faults
from tests.support.bgp import (
    ScriptedNeighbor,
    labelled_update,
    sessions,
    speaker,
    wait_for_stacks,
)
from tests.support.frames import ip, written
from tests.support.metrics import metric
from tests.support.networks import Line

PE, KEPT, CHANGED, NEW = "198.19.0.9", "198.18.9.1/32", "198.18.9.2/32", "198.18.9.3/32"


class Ingress:
    """Learns labelled routes, over a static LSP, from a scripted neighbour."""

    def __init__(self, lab):
        self.router = router = lab.router("pe")
        self.source, self.edge = lab.link(lab.host("h"), router)
        self.core, self.far = lab.link(router, lab.host("peer"))
        neighbors = [{"address": self.far.address, "asn": 65001}]
        self.settings = speaker(router, 1, [self.core], 65001, neighbors, {"edge": self.edge.dev})
        self.settings["fec"] = [{"prefix": PE, "paths": {"via": self.far.address, "labels": [16]}}]

    def start(self):
        self.router.start(self.settings)
        self.neighbor = ScriptedNeighbor(self.far, self.core.address)
        self.neighbor.open(65001)
        self.learn({KEPT: 100, CHANGED: 200})
        return self

    def learn(self, labels):
        for prefix, label in labels.items():
            self.neighbor.update(labelled_update(prefix, label, PE))
            wait_for_stacks(self.router, prefix, [[16, label]])

    def on_the_wire(self, *prefixes):
        with self.far.capture() as capture:
            for prefix in prefixes:
                packet = ip(src=str(self.source.address), dst=prefix[:-3])
                sent = Frame(self.edge.mac, self.source.mac, (), packet)
                self.source.node.inject(self.source.dev, sent.encode())
            wait_for(lambda: len(capture.labelled()) == len(prefixes), "the packets", 10)
            return [written(frame.labels) for frame in capture.labelled()]

    def saved(self, prefix):
        """The label that the file has."""
        file = self.router.state_dir / "routes.state.json"
        stored = json.loads(file.read_text())["value"] if file.exists() else {"fecs": {}}
        number = stored["fecs"].get(prefix)
        return None if number is None else stored["routes"][number]["paths"][0]["labels"][0]


@pytest.mark.parametrize("file", ["stale", "damaged"])
def test_after_a_kill_the_maps_win_over_an_older_file(lab, file):
    pe = Ingress(lab).start()
    wait_for(lambda: pe.saved(CHANGED) == 200)
    routes = pe.router.state_dir / "routes.state.json"
    old = routes.read_bytes()
    pe.learn({CHANGED: 201, NEW: 300})
    pe.router.stop(signal.SIGKILL)
    routes.write_bytes(old if file == "stale" else old[:-9])
    pe.router.start()
    assert pe.on_the_wire(KEPT, CHANGED, NEW) == [(16, 100), (16, 201), (16, 300)]
    assert ("is damaged" in pe.router.log) == (file == "damaged")
    if file == "stale":  # what the file still has right goes on following its LSP
        pe.settings["fec"][0]["paths"]["labels"] = [17]
        pe.router.reload(pe.settings)
        assert pe.on_the_wire(KEPT) == [(17, 100)]


def test_after_a_kill_the_file_wins_over_maps_that_could_not_follow(lab):
    pe = Ingress(lab)
    faults.make_fallible(pe.router)
    pe.start()
    faults.fail(pe.router, "map")
    many = {f"198.18.{n}.1/32": 1000 + n for n in range(16, 116)}
    pe.neighbor.update(*(labelled_update(prefix, label, PE) for prefix, label in many.items()))
    wait_for(lambda: metric(pe.router, "eldp_routes_uninstalled") > 0)
    assert "being tried again: the data plane: no memory" in pe.router.eldp("show", "status").stdout
    pe.learn({NEW: 300})
    wait_for(lambda: pe.saved(NEW) == 300)
    pe.router.stop(signal.SIGKILL)
    pe.router.start()
    assert pe.on_the_wire(*many) == [(16, label) for label in many.values()]


def test_a_full_state_folder_stops_no_start_no_route_and_no_reload(lab):
    pe = Ingress(lab)
    folder = pe.router.state_dir
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", folder], check=True)
    try:
        (folder / "ballast").write_bytes(bytes(64 << 10))
        pe.start()
        pe.settings["node"]["erld"] = 10
        pe.router.reload(pe.settings)
        pe.learn({CHANGED: 201})
        wait_for(lambda: "No space" in str(pe.router.show("status")["faults"]))
        pe.router.stop(signal.SIGKILL)
        pe.router.start()
        assert pe.on_the_wire(KEPT, CHANGED) == [(16, 100), (16, 201)]
        (folder / "ballast").unlink()
        wait_for(lambda: pe.saved(CHANGED) and not pe.router.show("status")["faults"])
    finally:
        subprocess.run(["umount", "-l", folder], check=True)


def test_check_and_reload_refuse_the_same_files_and_touch_nothing(lab):
    pe = Ingress(lab)
    faults.make_fallible(pe.router)
    router = pe.start().router
    spare, _ = lab.link(router, lab.host("spare"))
    router.ip("link add br0 up type bridge")
    taken = router.socket(kind=socket.SOCK_STREAM)
    taken.bind(("", 646))
    taken.listen()
    node = pe.settings["node"]
    without_bgp = {"node": node | {"core": [pe.core.dev, spare.dev]}}
    programs = router.ip("link")
    for change, words in (
        ({"ldp": {"interfaces": pe.core.dev}}, "port 646"),
        ({"control": {"group": "no-such-group"}}, "no such group"),
        ({"metrics": {"listen": "198.18.99.1:9790"}}, "cannot serve metrics"),
    ):
        router.configure(without_bgp | change)
        for command in (("check", "-c", router.config_file), ("reload",)):
            result = router.eldp(*command, check=False)
            assert result.returncode and words in result.stderr
    with pytest.raises(EldpError, match="br0: cannot attach"):
        router.reload({"node": node | {"edge": [spare.dev, "br0"], "xdp": "native"}})
    faults.fail(router, "program")
    with pytest.raises(EldpError, match="memory"):
        router.reload({"node": without_bgp["node"] | {"erld": 10}})
    faults.recover(router)
    assert router.ip("link") == programs and metric(router, "eldp_ready")
    assert sessions(router)[str(pe.far.address)]["state"] == "established"
    assert pe.on_the_wire(KEPT) == [(16, 100)]
    router.configure(without_bgp)
    router.eldp("check", "-c", router.config_file)
    router.eldp("reload")
    router.stop()
    router.configure(without_bgp | {"ldp": {"interfaces": pe.core.dev}})
    assert "port 646" in router.eldp("check", "-c", router.config_file, check=False).stderr


def test_programs_and_maps_that_another_tool_changes_are_mended(lab):
    line = Line(lab).with_lsps()
    first, last, core = line.first, line.last, line.hops[0][0][0].dev
    line.settings[first] |= {
        "slicing": {"slid_bits": 4},
        "slice": {"id": 1, "rate": {core: "1gbit"}},
    }
    line.start()
    first.run("tc", "qdisc", "del", "dev", line.entry.dev, "clsact")
    first.ip(f"link set {core} xdp off")
    maps = list(Manifest.loaded(str(last.state_dir)))[-1]
    for name, words in (("labels", "mended labels"), ("nodes", "building the maps again")):
        memory = maps.array(name).bytes
        memory[:] = bytes(len(memory))
        wait_for(lambda words=words: words in last.log)
    wait_for(lambda: first.log.count("someone has removed or replaced eldp's program") == 2)
    wait_for(
        lambda: not line.h1.run("ping", "-c1", "-W1", line.sink.address, check=False).returncode
    )
    assert line.delivers()


def test_a_file_past_a_limit_is_refused_and_what_was_loaded_stays(lab):
    pe = Ingress(lab).start()
    count = MAX_NODES * 2 // 3  # each takes a node, and each second one a fork
    numbers = (f"{n >> 17:x}:{n >> 1 & 0xFFFF:x}:{n & 1:x}" for n in range(count + 2))
    (pe.router.folder / "many").write_text("".join(f"2001:db8:{n}::1\n" for n in numbers))
    pe.settings["fec"] = [pe.settings["fec"][0] | {"prefix_file": "many"}]
    with pytest.raises(EldpError, match=f"its limit is {MAX_NODES:,} trie nodes"):
        pe.router.reload(pe.settings)
    assert pe.router.show("status")["fecs"] == 3 and pe.on_the_wire(KEPT) == [(16, 100)]


def test_a_damaged_compiled_program_is_set_aside_and_made_again(lab, monkeypatch):
    pe = Ingress(lab)
    pe.start().router.stop()
    cache = pe.router.folder / "cache"
    cache.mkdir()
    for file in Path(os.environ["ELDP_CACHE_DIR"]).glob("*.json"):
        (cache / file.name).write_bytes(file.read_bytes().replace(b"AAAA", b"AAAB", 1))
    monkeypatch.setenv("ELDP_CACHE_DIR", str(cache))
    pe.router.start()
    assert "is damaged; compiling again" in pe.router.log and len([*cache.glob("*.damaged")]) == 3
    assert pe.on_the_wire(KEPT) == [(16, 100)]


def test_check_needs_no_privilege_and_does_not_trip_over_the_daemons_own_ports(lab):
    pe = Ingress(lab)
    pe.settings |= {
        "ldp": {"interfaces": pe.core.dev},
        "rsvp": {"interfaces": pe.core.dev},
        "isis": {"net": "49.0001.0000.0000.0001.00", "interfaces": pe.core.dev},
        "bfd": {"neighbor": {"address": pe.far.address}, "lsp": {"prefix": PE}},
        "slicing": {"slid_bits": 4},
        "slice": {"id": 1, "rate": {pe.core.dev: "1gbit"}},
    }
    router = pe.router
    router.configure(pe.settings)
    powerless = ("setpriv", "--bounding-set=-all")
    for change in (lambda: None, router.start, router.stop):
        change()
        router.run(*powerless, *router.eldp_command("check", "-c", router.config_file))
        piped = router.eldp_command("check", "-c", "/dev/stdin")
        assert "valid" in router.run(*piped, stdin=router.config_file.read_text()).stdout
