"""`eldp route`: routes from a program."""

import json
import signal

import pytest

from eldp.errors import EldpError
from eldp.lab import Lab
from tests.support import faults
from tests.support.edge_router import REMOTE, EdgeRouter, address, datagram

VIA = address("core", 2)


@pytest.fixture(scope="module")
def net():
    with Lab() as lab:
        net = EdgeRouter(lab)
        net.settings["label"] = [{"in": 2000, "pop": True}]
        net.settings["fec"] += [{"prefix": "198.19.99.0/24", "paths": net.paths(99)}]
        faults.make_fallible(net.router)
        net.router.start(net.settings)
        yield net
        assert "Traceback" not in net.router.log


def apply(net, *lines):
    body = "".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines)
    return net.router.request("route", source="changes", body=body)


def added(net):
    return {
        (row.get("vrf"), row.get("prefix") or row["label"]): [p["labels"] for p in row["paths"]]
        for row in (*net.router.show("fecs"), *net.router.show("labels"))
        if row["source"] == "api"
    }


def sent_with(net, port, to, labels=()):
    mark = b"probe %d" % len(net.seen(b"probe"))
    net.send(port, datagram(address(port, 2), to, mark), labels)
    return net.first(mark)[1].labels


def test_added_routes_forward_until_they_are_deleted(net):
    eldp = net.router.eldp
    eldp("route", "add", "198.19.1.0/24", "--via", VIA, "--labels", "300,EL")
    eldp("route", "add", 400, "--via", VIA, "--dev", "core", "--labels", 401)
    eldp("route", "add", "198.19.1.0/24", "--vrf", "red", "--via", VIA, "--labels", "300,55")
    assert sent_with(net, "edge", "198.19.1.1")[:2] == [300, 7]
    assert sent_with(net, "core", REMOTE[4], [400]) == [401]
    assert sent_with(net, "red", "198.19.1.1") == [300, 55]
    lines = '{"op": "del", "label": 400}\n\n{"op": "del", "prefix": "198.19.1.0/24"}\n'
    piped = net.router.run(*net.router.eldp_command("route", "apply", "-"), stdin=lines)
    assert piped.stdout == "changes applied: 2\n"
    assert added(net) == {("red", "198.19.1.0/24"): [[300, 55]]}
    eldp("route", "del", "198.19.1.0/24", "--vrf", "red")
    assert added(net) == {}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"prefix": "198.19.3.1/24", "via": VIA}, "changes:2: prefix = .*host bits"),
        ({"prefix": "224.0.0.0/8", "via": VIA}, "never forwarded"),
        ({"prefix": "198.19.3.0/24"}, "changes:2: paths: missing"),
        ({"prefix": "198.19.3.0/24", "via": "198.19.200.1"}, "on no connected subnet"),
        ({"prefix": "198.19.3.0/24", "via": VIA, "dev": "cor"}, 'did you mean "core"'),
        ({"prefix": "198.19.3.0/24", "via": VIA, "labels": [16] * 40}, "deeper than the MSD"),
        ({"prefix": "198.19.3.0/24", "via": VIA, "vrf": "rde"}, "no such vrf"),
        ({"prefix": "198.19.3.0/24", "via": VIA, "dev": "blue", "vrf": "red"}, "needs dev"),
        ({"prefix": "198.19.3.0/24", "via": VIA, "lables": [16]}, 'did you mean "labels"'),
        ({"prefix": "198.19.99.0/24", "op": "del"}, "has added no such route"),
        ({"label": 2000, "pop": True}, r"the configuration has it, at label\[1\].in"),
        ({"label": 7, "pop": True}, "reserved"),
        ({"via": VIA}, "add prefix or label"),
        ("[1]", "changes:2: not an object"),
        ('{"prefix":\N{NO-BREAK SPACE}"198.19.3.0/24"}', r"changes:2: .*U\+00A0"),
    ],
)
def test_one_bad_line_changes_nothing(net, line, message):
    with pytest.raises(EldpError, match=message):
        apply(net, {"prefix": "198.19.2.0/24", "via": VIA, "labels": 16}, line)
    assert added(net) == {}


@pytest.mark.parametrize("kind", ["map", "file"])
def test_a_failure_on_the_way_changes_nothing(net, kind):
    apply(net, {"prefix": "198.19.4.0/24", "via": VIA, "labels": 40})
    faults.fail(net.router, kind)
    with pytest.raises(EldpError, match=r"memory|No space"):
        apply(
            net,
            {"prefix": "198.19.4.0/24", "via": VIA, "labels": 41},
            {"label": 900_000, "via": VIA, "labels": 42},
        )
    faults.recover(net.router)
    assert (added(net), sent_with(net, "edge", "198.19.4.1")) == (
        {(None, "198.19.4.0/24"): [[40]]},
        [40],
    )
    apply(net, {"prefix": "198.19.4.0/24", "op": "del"})


def test_the_files_route_wins_with_a_warning(net):
    answer = apply(net, {"prefix": "198.19.99.0/24", "via": VIA, "labels": 98})
    assert answer["warnings"] == ["for 198.19.99.0/24, the static route wins"]
    assert net.router.show("fecs", prefix="198.19.99.0/24")[0]["overrides"] == ["api"]
    apply(net, {"prefix": "198.19.99.0/24", "op": "del"})


def test_they_outlive_a_reload_and_a_kill(net):
    two = [{"via": VIA, "labels": [5000], "weight": 2}, {"via": VIA, "labels": [5001, "EL"]}]
    apply(net, *({"prefix": f"2001:db8:{n:x}::/48", "paths": two} for n in range(0x100, 0x900)))
    for n in range(300):  # enough for the files to be merged
        apply(net, {"label": 500 + n % 10, "via": VIA, "labels": 600 + n})
    apply(net, {"label": 500, "op": "del"}, {"prefix": "198.19.5.5", "vrf": "red", "via": VIA})
    before = added(net)
    assert (len(before), before[None, 509]) == (0x800 + 9 + 1, [[899]])
    assert len(list(net.router.state_dir.glob("api-routes-*"))) < 100
    net.router.reload()
    assert added(net) == before
    net.router.stop(signal.SIGKILL)
    net.router.start()
    assert added(net) == before
    assert sent_with(net, "core", REMOTE[4], [509]) == [899]
