"""The CLI against a real daemon: what it shows, and how it refuses."""

import json
import os
import signal
import socket
import subprocess
import sys
from itertools import product

import pytest

from eldp.datapath import libbpf
from eldp.datapath.dump import dump_maps
from eldp.datapath.libbpf import Program
from eldp.errors import EldpError
from eldp.kernel.programs import Swap, swap_xdp
from eldp.lab import Lab, wait_for
from eldp.lab.ledger import ROOT
from eldp.lab.traffic import tcp_transfer
from tests.support.metrics import scrape
from tests.support.networks import FORWARD, Line

PASS_ALL = bytes.fromhex("b700000002000000 9500000000000000")  # r0 = XDP_PASS; exit


@pytest.fixture(scope="module")
def line():
    with Lab() as lab:
        line = Line(lab, [2], tap=True).with_lsps().start()
        assert line.delivers(100)
        yield line


def shown(router, *argv):
    return json.loads(router.eldp(*argv, "--json").stdout)


def programs(router):
    return [
        link["ifname"]
        for link in json.loads(router.run("ip", "-j", "link").stdout)
        if "xdp" in link
    ]


def test_show_gives_the_documented_json(line):
    router, (near, far) = line.first, line.hops[0][0]
    status = shown(router, "show", "status")
    assert status["ready"] and {(i["name"], i["mode"]) for i in status["interfaces"]} == {
        (f"eth{n}", "native") for n in range(3)
    }
    (fec,) = shown(router, "show", "fecs", line.sink.address)
    assert (fec["prefix"], fec["source"]) == (f"{line.sink.address - 1}/30", "static")
    expected = {
        "via": str(far.address),
        "dev": near.dev,
        "labels": [FORWARD, "EL"],
        "weight": 1,
        "up": True,
    }
    assert fec["paths"][0] == expected
    paths = shown(router, "show", "paths")
    assert paths[0].items() >= expected.items() and sum(path["packets"] for path in paths) == 100
    assert all(path["bytes"] == 62 * path["packets"] > 0 for path in paths)
    assert shown(router, "show", "labels") == [
        {"label": 16001, "source": "static", "action": "pop", "paths": []}
    ]
    assert set(shown(router, "show", "drops").values()) == {0}


def test_the_tables_are_for_people(line):
    for table, word in (
        ("status", "native"),
        ("fecs", "16002 EL"),
        ("labels", "pop"),
        ("paths", "%"),
        ("drops", "too_big"),
    ):
        assert word in line.first.eldp("show", table).stdout


def test_every_map_decodes(line):
    names = [row["name"] for row in shown(line.first, "show", "maps")]
    rows = {
        name: json.loads(json.dumps(dump_maps(str(line.first.state_dir), name))) for name in names
    }
    assert {row["label"]: row["kind"] for row in rows["labels"]} == {
        0: "pop",
        2: "pop",
        16001: "pop",
    }
    assert [FORWARD, "EL"] in [row["labels"] for row in rows["paths"]]
    assert rows["buckets"][0]["members"] == {"0": 512, "1": 512}
    assert line.first.eldp("show", "maps", "nope", check=False).returncode == 2


def test_metrics_agree_with_show(line):
    samples = scrape(line.first)
    for path in line.first.show("paths"):
        series = path["dev"], "16002/EL", path["via"]
        assert samples["eldp_path_packets_total", *series] == path["packets"]
        assert samples["eldp_path_bytes_total", *series] == path["bytes"]
    assert samples["eldp_drops_total", "unknown_label"] == 0
    assert scrape(line.last)["eldp_balanced_packets_total", "el"] == 100


def test_explain_names_the_el_and_the_path_that_the_wire_shows(line):
    captures = {near.dev: near.capture() for near, _ in line.hops[0]}
    before = line.first.show("paths")
    with line.flows() as flows:
        flow = (
            "--src",
            line.source.address,
            "--dst",
            line.sink.address,
            "--sport",
            20007,
            "--dport",
            flows.port,
        )
        answer = shown(line.first, "explain", *flow)
        assert line.first.show("paths") == before
        flows.send([7])
    (frame,) = captures[answer["path"]["dev"]].labelled()
    assert frame.labels == answer["stack"] == [FORWARD, 7, answer["entropy_label"]]
    assert "unknown_label" in line.first.eldp("explain", "--labels", "99,ELI,5000").stdout
    assert line.first.eldp("explain", "--src", "nonsense", check=False).returncode == 2


def test_a_second_daemon_on_the_state_folder_is_refused(line):
    result = line.first.eldp("run", "-c", line.first.config_file, check=False)
    assert result.returncode == 1 and "another eldp is running" in result.stderr
    other = line.first.folder / "other"
    result = line.first.eldp("run", "-c", line.first.config_file, "--state-dir", other, check=False)
    assert result.returncode == 1 and f"the eldp in {line.first.state_dir}" in result.stderr
    assert line.first.show("status")["ready"]


@pytest.mark.parametrize(
    "request_line",
    [b"\n", b"[1]\n", b"[" * 60000 + b"\n", b"x" * 100_000, b'{"command": "show", "x": 1}\n'],
    ids=len,
)
def test_a_bad_control_request_gets_an_error(line, request_line):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(line.first.state_dir / "control.sock"))
        connection.sendall(request_line)
        assert json.loads(connection.makefile().readline())["status"] == 2


def test_an_argument_of_any_type_is_answered_or_refused_calmly(line):
    requests = {
        "show": {"table": "fecs", "prefix": None},
        "explain": {"labels": [16], "src": None, "size": None, "dev": None},
    }
    for command, sound in requests.items():
        for name, value in product(
            sound, (True, -1, 1e99, "", "\0\ud800", [[]], {"a": 1}, [16] * 9999)
        ):
            try:
                line.first.request(command, **sound | {name: value})
            except EldpError as error:
                assert "internal error" not in str(error), (command, name, value)
    assert "Traceback" not in line.first.log


def test_what_keeps_it_from_starting_is_named_and_nothing_is_attached(lab):
    router = lab.router("r")
    ends = [lab.link(router, lab.host(name))[0] for name in "ab"]

    def refusal(status, *wrapper):
        result = router.run(
            *wrapper, *router.eldp_command("run", "-c", router.config_file), check=False
        )
        assert result.returncode == status and "Traceback" not in result.stderr, result.stderr
        return result.stderr

    router.configure({"node": {"core": ["eth0", "eht1"]}})
    assert 'node.core = "eht1": no such interface; did you mean "eth1"?' in refusal(2)
    router.configure(
        {"node": {"core": "eth0"}, "label": {"in": 16, "paths": {"via": "198.19.0.1"}}}
    )
    assert "on no connected subnet" in refusal(2)
    router.configure({"node": {"core": [end.dev for end in ends]}})
    assert "missing privilege: CAP_SYS_ADMIN" in refusal(1, "setpriv", "--bounding-set=-sys_admin")
    nowhere = (f"ELDP_BCC_PATH={router.folder}", f"ELDP_CACHE_DIR={router.folder}/empty")
    assert "apt install python3-bpfcc" in refusal(1, "env", *nowhere)
    assert programs(router) == []
    with router.entered():
        stranger = Program.load(libbpf.PROGRAM_XDP, "stranger", PASS_ALL)
        assert swap_xdp(socket.if_nametoindex("eth1"), Swap("native", None, stranger.fd)) == [None]
    assert 'eth1 already runs the XDP program "stranger"' in refusal(1)
    assert router.eldp("show", "status", check=False).returncode == 1
    router.eldp("detach")
    assert programs(router) == ["eth1"]


def test_a_device_without_native_xdp_falls_back_to_generic_and_forwards(lab):
    line = Line(lab).with_lsps()
    (near, _), dev = line.hops[0][0], "br0"
    line.first.ip(
        f"link add {dev} up type bridge mcast_snooping 0",
        f"address flush dev {near.dev}",
        f"link set {near.dev} master {dev}",
        f"address add {near.address}/30 dev {dev}",
    )
    settings = line.settings[line.first]
    settings["node"]["core"] = [settings["fec"][0]["paths"][0].update(dev=dev) or dev]
    line.start()
    modes = [{i["name"]: i["mode"] for i in r.show("status")["interfaces"]} for r in line.routers]
    assert modes == [{"eth0": "native", dev: "generic"}, {"eth0": "native", "eth1": "native"}]
    assert "br0: no native XDP" in line.first.log
    wait_for(lambda: all(path["up"] for r in line.routers for path in r.show("paths")))
    assert line.delivers()
    line.h1.run("ping", "-c", 1, "-W", 30, line.sink.address6)


def test_routers_that_are_told_to_use_generic_mode_forward(lab):
    line = Line(lab, [2, 1]).with_lsps()
    for settings in line.settings.values():
        settings["node"]["xdp"] = "generic"
    line.start()
    assert {i["mode"] for r in line.routers for i in r.show("status")["interfaces"]} == {"generic"}
    assert line.delivers() and line.delivers(version=6)
    assert tcp_transfer(line.h1, line.h2, line.sink.address, 1 << 20)
    line.first.run("ping", "-c", 1, "-W", 30, "-I", line.entry.address, line.exit.address)


def demo(*argv, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "eldp", "demo", *argv], stdout=subprocess.PIPE, text=True, **options
    )


def test_the_demo_shows_that_els_balance_and_labels_alone_do_not():
    process = demo("--json", "--flows", "2000")
    report = json.loads(process.communicate()[0])
    assert process.returncode == 0 and report["mode"] == "native"
    without, with_els = report["rounds"]
    assert sorted(without["routes"].values()) == [0, 0, 0, 2000]
    assert min(with_els["routes"].values()) > 400 and sum(with_els["loads"].values()) == 4000


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_lab_is_removed_after_ctrl_c_or_by_the_next_one_after_a_crash(how):
    name = f"ended{os.getpid()}"
    script = (
        "import signal, time; from eldp.lab import Lab\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"with Lab({name!r}) as lab:\n"
        "    print(lab.host('h').spawn('sleep', 300).pid, flush=True)\n"
        "    while True: time.sleep(0.1)"  # a signal just before pause() would not end it
    )
    with Lab() as other:
        bystander = other.host("h")
        owner = subprocess.Popen(
            [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        sleeper = int(owner.stdout.readline())
        owner.send_signal(how)
        owner.wait()
        if how == signal.SIGKILL:
            with Lab():
                pass
        assert not (ROOT / name).exists() and not os.path.exists(f"/run/netns/eldp-{name}-0")
        assert subprocess.run(["ps", "-o", "stat=", str(sleeper)], capture_output=True).stdout[
            :1
        ] in (b"", b"Z")
        assert "lo" in bystander.ip("link")
