"""No slip in a file gets a secret printed."""

import copy
import random
import tomllib
import traceback

import pytest
import tomli_w

from eldp.config.load import load_config, parse_config
from eldp.config.secret import Secret
from eldp.errors import ConfigError
from tests.support.manual import EXAMPLES, configurations

SECRET = "Tr0ub4dor"
KEYS = ["password", "PASSWORD", "pasword", "md5", "key", "key_file", "authentication", "auth"]
SHAPES = [
    SECRET,
    SECRET * 200,
    [SECRET],
    [[SECRET, 1]],
    {"key": SECRET},
    {"key": SECRET, "KEY": SECRET},
    {"key_file": SECRET},
    {"key": "x", "algorithm": SECRET},
    [{"key": [SECRET]}],
]
FILE = f"""
[node]
router_id = "198.19.0.1"
core = ["a"]
[ldp]
password = "{SECRET}"
neighbors = [{{ address = "198.19.0.2", password = '{SECRET}', targeted = true }}]
[isis]
net = "49.0001.0000.0000.0001.00"
interfaces = [{{ name = "a", authentication = {{ key = "{SECRET}" }} }}]
[bgp]
asn = 65001
[[bgp.neighbors]]
address = "198.18.1.2"
password = "{SECRET}"
asn = 65002
"""


def said_by(load, *arguments):
    try:
        return repr(load(*arguments))
    except ConfigError as error:
        return "".join(traceback.format_exception(error))


def containers(value):
    if isinstance(value, dict | list):
        yield value
        for each in value.values() if isinstance(value, dict) else value:
            yield from containers(each)


def test_a_secret_compares_by_value_and_prints_as_none():
    secret = Secret(SECRET)
    assert secret == Secret(SECRET) != Secret("other") and secret.reveal() == SECRET.encode()
    assert SECRET not in f"{secret} {secret!r} {[secret]}"


@pytest.mark.parametrize("name", configurations())
def test_a_secret_is_not_shown_in_whichever_table_it_is_put(name):
    rng, original = random.Random(name), tomllib.loads(configurations()[name])
    for _ in range(100):
        values = copy.deepcopy(original)
        stray = {rng.choice(KEYS): copy.deepcopy(rng.choice(SHAPES))}
        place = rng.choice(list(containers(values)))
        place.append(stray) if isinstance(place, list) else place.update(stray)
        tables = [each for each in containers(values) if isinstance(each, dict) and each]
        key = rng.choice(list(table := rng.choice(tables)))
        if rng.random() < 0.3:
            table[key] = [table[key]]
        elif rng.random() < 0.3 and isinstance(table[key], dict | list):
            table[key[:-1]] = table.pop(key)
        written = tomli_w.dumps(values)
        assert SECRET not in said_by(parse_config, values, EXAMPLES / "eldp.toml"), written


def test_a_secret_is_not_shown_whichever_characters_or_lines_go_astray(tmp_path):
    rng, file = random.Random(1), tmp_path / "eldp.toml"
    for _ in range(1500):
        parts = FILE.splitlines(keepends=True) if rng.random() < 0.3 else list(FILE)
        for _ in range(rng.randint(1, 2)):
            moved = parts.pop(rng.randrange(len(parts)))
            parts.insert(rng.randrange(len(parts)), rng.choice([moved, moved, *"\"'[]{}\n"]))
        file.write_text("".join(parts))
        assert SECRET not in said_by(load_config, file), file.read_text()


def test_a_secret_is_not_shown_from_within_another_keys_text(tmp_path):
    (file := tmp_path / "eldp.toml").write_text(FILE.replace('1.2"', f'1.2 password {SECRET}"'))
    assert 'address = "198.18.1.2 password ...": must be' in said_by(load_config, file)
