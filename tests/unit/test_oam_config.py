"""`[oam]` and `[bfd]`."""

import tomllib
from pathlib import Path

import pytest

from eldp.config.load import parse_config
from eldp.config.oam import OamConfig
from eldp.errors import ConfigError


def parse(text):
    values = tomllib.loads(text) | {"node": {"core": "eth0"}}
    return parse_config(values, Path("eldp.toml")).section(OamConfig)


def test_a_session_takes_the_timers_of_bfd_unless_it_has_its_own():
    settings = parse("""
        [bfd]
        interval_ms = 100
        lsp = [{ prefix = ["198.19.0.1", "2001:db8::/64"], multiplier = 5 }]
        neighbor = [{ address = "198.18.1.2", interval_ms = 50 }]
    """)
    assert [lsp.timers for lsp in settings.lsps] == [(100, 5)] * 2
    assert settings.neighbors[0].timers == (50, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("oam.rat = 1", 'did you mean "rate"'),
        ('oam.source = ["198.19.0.1", "198.19.0.2"]', "at most one IPv4"),
        ("bfd.interval_ms = 1", "bfd.interval_ms = 1: must be a whole number from 10"),
        ("bfd.lsp = [{}]", r"bfd.lsp\[1\].prefix: missing"),
        ('bfd.lsp = [{prefix = "198.19.0.1"}, {prefix = "198.19.0.1/32"}]', "listed twice"),
        ('bfd.neighbor = [{address = "fe80::1"}]', "add dev"),
        ('bfd.neighbor = [{address = "224.0.0.1"}]', "not a neighbour"),
        ('bfd.neighbor = [{address = "198.18.0.1"}, {address = "198.18.0.1", dev = "e"}]', "twice"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(text, message):
    with pytest.raises(ConfigError, match=message):
        parse(text)
