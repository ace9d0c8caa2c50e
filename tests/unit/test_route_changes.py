"""Lines for `eldp route apply` that differ only in their prefix, and are parsed once."""

from pathlib import Path

import pytest

from eldp.config.load import parse_config
from eldp.config.route_changes import RouteChanges
from eldp.errors import ConfigError
from eldp.steps import finish

WAY = '"via": "198.18.0.2", "labels": [300]'


def read(*lines):
    changes = RouteChanges(parse_config({"node": {"core": "core0"}}, Path("eldp.toml")), "file")
    finish(changes.read("\n".join(f"{{{line}}}" for line in lines), {}))
    return {str(prefix): route.paths[0].labels for prefix, route in changes.fecs[None].items()}


@pytest.mark.parametrize(
    "line",
    [
        '"prefix": "198.19.N.0/24", WAY',
        'WAY,"prefix"\t:"198.19.N.0/24"',
        r'"prefix": "198.19.N.0\/24", WAY',
        '"prefix": "198.19.9.0/24", "prefix": "198.19.N.0/24", WAY',
        r'"prefix": "198.19.9.0/24", "\u0070refix": "198.19.N.0/24", WAY',
    ],
)
def test_each_has_the_prefix_that_json_gives_it(line):
    lines = (line.replace("WAY", WAY).replace("N", str(n)) for n in (1, 2))
    assert read(*lines) == {"198.19.1.0/24": (300,), "198.19.2.0/24": (300,)}


@pytest.mark.parametrize(
    ("prefix", "problem"),
    [("198.19.2.1/24", "host bits"), ("127.0.0.1", "never forwarded"), ("", "prefix")],
)
def test_a_bad_prefix_in_a_later_one_is_refused_with_its_number(prefix, problem):
    with pytest.raises(ConfigError, match=f"^file:2: .*{problem}"):
        read(f'"prefix": "198.19.1.0/24", {WAY}', f'"prefix": "{prefix}", {WAY}')
