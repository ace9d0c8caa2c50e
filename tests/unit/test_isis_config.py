"""`[isis]`: its defaults and its refusals."""

import tomllib
from pathlib import Path

import pytest

from eldp.config.isis import IsisConfig
from eldp.config.isis_prefixes import consecutive
from eldp.config.load import parse_config
from eldp.config.secret import Secret
from eldp.errors import ConfigError
from eldp.model.prefix import Prefix

NODE = '[node]\nrouter_id = "198.19.0.1"\ncore = ["a", "b"]\nedge = "e"\n'
BASE = {"net": "49.0001.0000.0000.0001.00", "interfaces": ["a"]}


def load(text="", file=Path("eldp.toml")):
    return parse_config(tomllib.loads(NODE) | {"isis": BASE | tomllib.loads(text)}, file)


def test_the_defaults_are_level_2_and_an_srgb_from_16000():
    isis = load("sid_index = 1").section(IsisConfig)
    assert (isis.system_id.hex(), isis.areas) == ("000000000001", (bytes.fromhex("490001"),))
    assert (isis.levels, isis.srgb) == ({2}, range(16000, 24000))
    assert isis.prefixes[Prefix.parse("198.19.0.1")].sid_index == 1


def test_an_interface_inherits_what_it_does_not_set():
    text = (
        'metric = 5\nhello_interval = 1\ninterfaces = ["a", { name = "b", metric = 7, erld = 4 }]'
    )
    interfaces = load(text).section(IsisConfig).interfaces
    assert [(i.metric, i.hold_time, i.erld) for i in interfaces] == [(5, 10, 16), (7, 10, 4)]


def test_an_interface_outside_the_core_cannot_process_els():
    config = load('interfaces = ["a", "e"]')
    assert [each.erld for each in config.section(IsisConfig).interfaces] == [16, None]
    assert "e is not in node.core" in config.warnings[0]


def test_a_key_may_come_from_a_file(tmp_path):
    (tmp_path / "key").write_text("hunter2\n")
    isis = load('authentication = { key_file = "key" }', tmp_path / "x.toml").section(IsisConfig)
    assert isis.keys[0].secret == isis.interfaces[0].keys[0].secret == Secret("hunter2")
    assert "hunter2" not in repr(isis)


def test_a_range_counts_prefixes_of_one_length_and_stops_at_the_last_address():
    def listed(first, count):
        return list(map(str, consecutive(Prefix.parse(first), count)))

    assert listed("198.18.255.0/24", 2) == ["198.18.255.0/24", "198.19.0.0/24"]
    assert listed("2001:db8::ffff", 2) == ["2001:db8::ffff/128", "2001:db8::1:0/128"]
    assert listed("128.0.0.0/1", 3) == ["128.0.0.0/1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('net = "49.0001.0000.0000.0001.01"', "isis.net.*a system ID and 00"),
        ('net = ["49.0000.0000.0001.00", "49.0000.0000.0002.00"]', "one system ID"),
        ("interfaces = []", "must list from 1"),
        ('interfaces = ["a", "a"]', "listed twice"),
        ("interfaces = [1]", "interfaces.1..name = 1"),
        ('interfaces = [{ name = "a", level = 1 }]', "not in that level"),
        ('network = "lan"', 'must be "auto" or "point-to-point" or "broadcast"'),
        ('interfaces = [{ name = "a", priority = 128 }]', "from 0 to 127"),
        ("prefer_sr = true\nsegment_routing = false", "needs segment routing"),
        ("level = true", 'must be 1, 2 or "1-2"'),
        ("hold_time = 5", "two hello intervals"),
        ("lsp_lifetime = 60\nlsp_refresh = 60", "from 1 to 58"),
        ("sid_index = 8000", "ends at index 7999"),
        ("sid_index = 1\nsegment_routing = false", "needs segment routing"),
        ("srgb = [3, 100]", "reserved"),
        ('sid_index = 1\nprefix = [{ prefix = "198.19.0.2", sid_index = 1 }]', "has index 1"),
        ('prefix = [{ prefix = "198.19.0.1" }]', "advertised already"),
        ('prefix = [{ prefix = "127.0.0.1" }]', "never forwarded"),
        ("php = true\nexplicit_null = true", "keep one of them"),
        ('mapping = [{ prefix = "198.19.0.9" }]', "sid_index: missing"),
        ('mapping = [{ prefix = "128.0.0.0/1", range = 2, sid_index = 0 }]', "past the last"),
        ('redistribute = [{ prefix = "198.19.0.9" }]', r"add an \[ldp\] section"),
        ('leak = "0.0.0.0/0"', "both levels"),
        ("sid_idx = 1", 'did you mean "sid_index"'),
        ('authentication = "hunter2"', "must be like"),
        ('authentication = { key = ["hunter2"] }', "must be text"),
        ('authentication = { key = "hunter2", key_file = "f" }', "either key or key_file"),
        ('authentication = { key = "hunter2", key_id = 1 }', "no key IDs"),
        ('authentication = { password = "hunter2" }', "unknown key"),
        ('authentication = { key_file = "/nonexistent" }', "cannot be read"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy_and_without_the_secret(text, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load(text)
    assert "hunter2" not in str(caught.value)
