"""Reading ospfd's database: its socket, what is asked for, and answers that make no sense."""

import json
import socket
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldp.config.frr import FrrConfig
from eldp.config.load import parse_config
from eldp.errors import ConfigError, EldpError
from eldp.signalling.ospf import answers, mirror, prose, vty
from eldp.signalling.ospf.lsas import LsaType, OpaqueLsa, decode_opaque
from eldp.signalling.ospf.mirror import Mirror
from eldp.steps import finish
from tests.support import ospf
from tests.support.bgp import damaged
from tests.support.isis import loopback
from tests.support.ospfd import PLAIN, Ospfd


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(mirror, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


def asked(ospfd, copy):
    """What one more reading asks, beyond the survey."""
    ospfd.commands.clear()
    finish(copy.follow())
    beyond = (command for command in ospfd.commands if command not in answers.SURVEY)
    return [command.removeprefix("show ip ospf ") for command in beyond]


def test_only_what_changed_is_fetched_and_a_refresh_is_no_change(clock):
    ospfd = Ospfd(*(lsas := list(ospf.chain(3))))
    copy = Mirror(ospfd.ask)
    assert len(asked(ospfd, copy)) == 7
    version, clock[0] = copy.version, 1
    assert asked(ospfd, copy) == []
    ospfd.flood(lsas[-1]._replace(sequence=2))
    assert asked(ospfd, copy) == ["database", "database opaque-area adv-router 198.19.0.3 json"]
    assert copy.version == version
    clock[0] += 301
    assert asked(ospfd, copy) == ["database"]


def test_checksums_alone_wait_their_turn_but_a_withdrawal_does_not(clock):
    ospfd = Ospfd(*(lsas := list(ospf.chain(3))))
    asked(ospfd, copy := Mirror(ospfd.ask))
    ospfd.flood(lsas[-1]._replace(sequence=2))
    assert asked(ospfd, copy) == []
    ospfd.flood(*(lsa._replace(age=3600) for lsa in lsas[-2:]))
    assert asked(ospfd, copy) == ["database"]
    assert (LsaType.OPAQUE_AREA, loopback(3)) not in copy.lsas


@pytest.mark.parametrize("nonsense", ["", "{}", "[1]", "% Unknown command", "[" * 10**5, "null"])
@pytest.mark.parametrize("place", [0, 2, 4, 5, 6])
def test_nonsense_for_any_answer_is_an_error_that_the_next_reading_mends(nonsense, place):
    ospfd = Ospfd(*ospf.chain(2))

    def ask(commands):
        start, texts = len(ospfd.commands), ospfd.ask(commands)
        return [nonsense if n == place else text for n, text in enumerate(texts, start)]

    copy = Mirror(ask)
    with pytest.raises(EldpError, match="ospfd"):
        finish(copy.follow())
    assert ospfd.network(copy) == ospfd.network()


def test_a_list_of_lsas_that_is_cut_short_withdraws_nothing():
    ospfd = Ospfd(*ospf.chain(3))
    copy = Mirror(lambda commands: [text[:cut] for text in ospfd.ask(commands)])
    cut = None
    whole, cut = ospfd.network(copy), 400
    copy.distrust()
    with pytest.raises(vty.Nonsense, match="does not agree"):
        finish(copy.follow())
    assert len(copy.lsas) == 2 * len(whole.topology.routers) == 6


@given(st.sampled_from([lsa for lsa in ospf.chain(2) if lsa.type == 10][2:]), st.data())
def test_rfc7684_5_a_malformed_lsa_spoils_only_itself(lsa, data):
    ospfd = Ospfd(*ospf.chain(3), lsa._replace(body=data.draw(damaged(lsa.body))))
    assert ospfd.network().topology.routers["198.19.0.3"].erld == 5


def test_later_versions_of_frr_list_the_lsas_of_an_area():
    ospfd, batch = Ospfd(*ospf.chain(2)), answers.Batch(LsaType.OPAQUE_AREA, "198.19.0.2")
    (old,) = ospfd.ask([batch.command()])
    listed = list(json.loads(old)["opaque-area"]["0.0.0.0"].values())
    new = json.dumps({"routerId": "", "areaLocalOpaqueLsa": {"areas": {"0.0.0.0": listed}}})
    assert list(answers.read_batch(batch, new)) == list(answers.read_batch(batch, old)) != []


def test_frrs_own_msd_has_the_type_0_and_padding():
    assert decode_opaque(4, ospf.tlv(12, bytes((0, 9, 0, 0)))) == OpaqueLsa(msd=9)


def test_an_lsa_that_frr_cuts_off_keeps_the_sub_tlvs_before_the_cut():
    subs = ospf.adjacency_sid(500), ospf.tlv(6, bytes((1, 5))), ospf.tlv(99, bytes(60))
    ospfd = Ospfd(*ospf.chain(2), ospf.extended_link(2, ospf.link(2, 1), *subs))
    back = ospfd.network().topology.links[1]
    assert (back.sid, back.msd) == (500, 5)


def test_without_its_bytes_an_lsa_is_read_from_the_plain_output():
    link = ospf.link(2, 1)
    subs = ospf.adjacency_sid(15001), ospf.adjacency_sid(15003, neighbor=1)
    for lsa in (
        ospf.information(2, range(16000, 24000), msd=9),
        ospf.extended_prefix(2, ospf.prefix_sid(2, ospf.NO_PHP), flags=0x60, instance=1),
        ospf.extended_link(2, link, *subs, ospf.tlv(32768, ospf.packed("198.18.12.1"))),
    ):
        ((key, words),) = (each for each in prose.read(PLAIN).items() if each[0][1] == lsa.id)
        read = prose.completed(answers.Lsa(*key, OpaqueLsa()), words)
        assert read.body == decode_opaque(lsa.id.packed[0], lsa.body)


@pytest.mark.parametrize(
    ("pieces", "outcome"),
    [
        ([b"a\0", b"\0\0", b"\0", b"\0\0\0\0"], ["a", ""]),
        ([b"a\0\0\0\0% Unknown\0\0\0\2"], "refuses `two`"),
        ([b"a\0\0\0\0b\0\0\0\0c"], "more of it than was asked for"),
        ([b"a" * 2000], "longer than"),
        ([b"a\0\0\0\0b", None], "closed the connection"),
        ([b"a"], "has not answered within"),
    ],
)
def test_answers_end_with_a_status_and_are_bounded_in_size_and_time(
    pieces, outcome, tmp_path, monkeypatch
):
    monkeypatch.setattr(vty, "MAX_ANSWER", 1000)
    monkeypatch.setattr(vty, "PATIENCE", 0.1 if pieces == [b"a"] else 30)

    def serve():
        with server.accept()[0] as connection:
            connection.recv(100)
            for piece in pieces:
                connection.send(piece) if piece else connection.shutdown(socket.SHUT_WR)
            connection.recv(100)

    client = vty.Vty(tmp_path / "vty")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(client.path))
        server.listen()
        (thread := threading.Thread(target=serve)).start()
        if isinstance(outcome, list):
            assert client.ask(["one", "two"]) == outcome
        else:
            with pytest.raises(EldpError, match=outcome):
                client.ask(["one", "two"])
        client.close()
        thread.join()


def test_vty_socket_is_a_folder_with_a_path_that_a_socket_can_have():
    def load(**frr):
        return parse_config({"node": {"core": ["eth0"]}, "frr": frr}, Path("/etc/eldp.toml"))

    assert load(ospf=True).section(FrrConfig).ospfd_socket == Path("/var/run/frr/ospfd.vty")
    for path, problem in (("/run/frr/ospfd.vty", "give the folder"), ("x" * 99, "too long")):
        with pytest.raises(ConfigError, match=problem):
            load(vty_socket=path)
