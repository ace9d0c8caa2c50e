"""Errors in `[ldp]` and `[rsvp]` name the key and the remedy."""

import tomllib
from pathlib import Path

import pytest

from eldp.config.ldp import LdpConfig
from eldp.config.load import parse_config
from eldp.errors import ConfigError

NODE = '[node]\nrouter_id = "198.19.0.1"\ncore = ["eth0"]\nedge = ["eth1"]\n'
LDP, RSVP = f'{NODE}[ldp]\ninterfaces = "eth0"\n', f'{NODE}[rsvp]\ninterfaces = "eth0"\n'
TUNNEL = '[[rsvp.tunnel]]\nto = "198.19.0.2"\n'
WIRE = '[[pseudowire]]\ndev = "eth2"\npeer = "198.19.0.2"\npw_id = 7\n'


def refusal(text):
    with pytest.raises(ConfigError) as caught:
        parse_config(tomllib.loads(text), Path("eldp.toml"))
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[node]\ncore = "eth0"\n[ldp]\ninterfaces = "eth0"', "node.router_id: missing"),
        (LDP.replace("198.19.0.1", "2001:db8::1"), "must be a router's IPv4 address"),
        (f"{NODE}[ldp]", "ldp.interfaces: none"),
        (f'{NODE}[ldp]\ninterfaces = "eth1"', "not a core interface"),
        (f"{LDP}keepalive = 3", 'did you mean "keepalive_time"'),
        (f'{LDP}fecs = "2001:db8::/32"', "IPv4 FECs only"),
        (f'{LDP}neighbors = [{{address = "198.19.0.2", tunnel = "t"}}]', "no such tunnel"),
        (f'{LDP}neighbors = [{{address = "198.19.0.1"}}]', "own address"),
        (f"{NODE}{WIRE}in = 99", "pseudowire[1].in = 99: LDP finds the labels"),
        (NODE + WIRE.replace("pw_id = 7", ""), "pw_id: missing"),
        (NODE + WIRE.replace("7", "0"), "pw_id = 0"),
        (NODE + WIRE.replace(".0.2", ".0.1"), 'peer = "198.19.0.1": this router\'s own address'),
        (NODE + WIRE + WIRE.replace("eth2", "eth3"), "eth2 has it with this peer"),
        (f'[node]\ncore = "eth0"\n{WIRE}', "node.router_id: missing"),
        (f"{NODE}[rsvp]", "rsvp.interfaces: none"),
        (f'{RSVP}{TUNNEL}name = "a"\n{TUNNEL}name = "a"', "tunnel[2].name"),
        (f'{RSVP}{TUNNEL}name = "a"\nid = 1\n{TUNNEL}name = "b"\nid = 1', "set another id"),
        (f'{RSVP}{TUNNEL}name = "a"\npath = ["198.18.0.2 lose"]', "must be a hop"),
    ],
)
def test_a_mistake_is_explained(text, words):
    assert words in refusal(text)


def test_a_pseudowires_peer_is_a_targeted_neighbour_with_or_without_the_section():
    keyed = f'{LDP}neighbors = [{{address = "198.19.0.2", password = "x"}}]\n'
    for text, has_section in ((NODE, False), (keyed, True)):
        ldp = parse_config(tomllib.loads(text + WIRE), Path("eldp.toml")).section(LdpConfig)
        (neighbor,) = ldp.neighbors.values()
        assert neighbor.targeted and bool(neighbor.password) == bool(ldp.fecs) == has_section


def test_a_refused_password_is_not_shown():
    message = refusal(f'{LDP}password = "{"secret" * 20}"')
    assert "ldp.password" in message and "secret" not in message
