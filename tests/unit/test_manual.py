"""What the manual and the examples show is true of the product."""

import ast
import copy
import functools
import re
import tomllib

import click
import pytest
import tomli_w

from eldp.cli.main import cli
from eldp.config.effective import HIDDEN, effective
from eldp.config.load import parse_config
from eldp.config.node import NodeConfig
from eldp.config.topology import parse_topology
from eldp.errors import ConfigError
from eldp.steps import finish
from tests.support.manual import EXAMPLES, PAGES, ROOT, configurations, topologies

MANUAL = "\n".join(page.read_text() for page in PAGES)
AWKWARD = [-1, 2**70, 1.5, float("nan"), True, "", "\0", "é" * 300, [], [[]], {}, {"a": 1}, [{}]]


def load(values):
    return parse_config(values, EXAMPLES / "eldp.toml")


@pytest.mark.parametrize("name", configurations())
def test_every_configuration_loads_without_a_warning(name):
    assert load(tomllib.loads(configurations()[name])).warnings == []


@pytest.mark.parametrize("name", configurations())
def test_show_config_gives_a_file_that_means_the_same(name):
    config = load(tomllib.loads(configurations()[name]))
    shown = tomli_w.dumps(finish(effective(config)))
    again = load(tomllib.loads(shown))
    assert tomllib.loads(shown)["node"].keys() >= {"erld", "ttl", "dynamic_labels"}
    assert (again.node, again.metrics) == (config.node, config.metrics)
    assert (again.routes.fecs, again.routes.labels) == (config.routes.fecs, config.routes.labels)
    if HIDDEN not in shown:
        assert {part: again.sections[part] for part in config.sections} == config.sections


@pytest.mark.parametrize("name", topologies())
def test_every_topology_loads(name):
    assert parse_topology(tomllib.loads(topologies()[name]), EXAMPLES / name).links


def places(value):
    """Each (container, key) within `value`."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize("name", configurations())
def test_any_value_anywhere_is_taken_or_refused_with_the_files_name(name):
    values = tomllib.loads(configurations()[name])
    for container, key in places(values):
        original = container[key]
        for container[key] in AWKWARD:
            try:
                load(copy.deepcopy(values))
            except ConfigError as error:
                assert "eldp.toml: " in str(error) and str(error).isprintable()
        container[key] = original


@functools.cache
def functions_in(file):
    tree = ast.parse((ROOT / file).read_text())
    return {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}


def test_every_test_that_the_manual_names_exists():
    named = re.findall(r"(tests/[\w/]+\.py)::(\w+)", MANUAL)
    assert len(named) > 100
    assert [f"{file}::{test}" for file, test in named if test not in functions_in(file)] == []


def test_every_link_leads_to_a_file_and_a_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page.name, target)
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text()) if anchor else []
            slugs = {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}
            assert not anchor or anchor in slugs, (page.name, target, anchor)


def test_every_command_and_every_key_of_the_node_is_in_the_manual():
    context, commands = click.Context(cli), (ROOT / "docs/commands.md").read_text()
    names = cli.list_commands(context)
    names += [f"show {table}" for table in cli.get_command(context, "show").commands]
    assert [name for name in names if not re.search(f"`{name}[` ]", commands)] == []
    keys = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in NodeConfig.__dataclass_fields__ if f"| `{key}` |" not in keys] == []


def test_every_reason_for_a_drop_is_in_the_manual():
    reasons = re.findall(r"^    (?:DROP|PUNT)_(\w+),", (ROOT / "bpf/verdict.h").read_text(), re.M)
    metrics = (ROOT / "docs/metrics.md").read_text()
    assert reasons and [name for name in reasons if f"`{name.lower()}`" not in metrics] == []
