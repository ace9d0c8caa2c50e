"""Topology files, and the `[sr]` section that names one."""

import json
import os
import re
import threading
from pathlib import Path

import pytest
import topohub
from hypothesis import given
from hypothesis import strategies as st

from eldp.config.load import parse_config
from eldp.config.node_link import Defaults
from eldp.config.sr import SrConfig
from eldp.config.topology import MAX_NODES, parse_topology, read_topology
from eldp.errors import ConfigError
from eldp.placement import loads
from eldp.placement.graph import Graph
from eldp.placement.planner import Planner
from tests.support.topologies import EXAMPLES, PUBLISHED, VECTORS, document, network, write_network

NODE_LINK = {
    "nodes": [{"id": 0, "name": "Łódź"}, {"id": 1, "erld": 4.0}, {"id": [2, 0], "elc": False}],
    "edges": [{"source": 0, "target": 1, "dist": 7.6}, {"source": 1, "target": [2, 0], "dist": 0}],
}
ADDRESSED = ("A-B", {"addresses": ["198.18.1.1", "198.18.1.2"]})


def from_json(folder, values, defaults=None):
    (folder / "net.json").write_text(json.dumps(values))
    return read_topology(folder / "net.json", defaults)


def configure(folder, segments, links=(ADDRESSED, "B-C"), node=None, **sections):
    write_network(folder / "net.toml", *links)
    values = {
        "node": {"name": "A", "core": "eth0", **(node or {})},
        "sr": {"topology": "net.toml"},
        "fec": [{"prefix": "198.18.9.0/24", "segments": segments}],
    }
    return parse_config(values | sections, folder / "eldp.toml")


@pytest.mark.parametrize("file", sorted(EXAMPLES.iterdir()), ids=lambda file: file.name)
def test_each_example_plans_as_its_comment_says(file):
    head, segments = re.search(r"eldp plan \S+ --from (\S+) (.*)", file.read_text()).groups()
    placed = Planner(read_topology(file)).plan(head, segments.split())
    assert placed.covered
    assert not placed.uncovered


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("kind", ["toml", "json"])
def test_a_file_reads_the_same_however_it_was_saved_or_named(encoding, kind, tmp_path):
    figure = (VECTORS / "rfc8662-figure-1.toml").read_text()
    text = figure if kind == "toml" else json.dumps(NODE_LINK, indent=1, ensure_ascii=False)
    (tmp_path / f"plain.{kind}").write_text(text, "utf-8")
    (tmp_path / "saved.txt").write_text(f"\n{text}", encoding, newline="\r\n")
    assert read_topology(tmp_path / "saved.txt") == read_topology(tmp_path / f"plain.{kind}")


def test_in_node_link_json_nodes_are_capable_and_metrics_1_unless_told_otherwise(tmp_path):
    topology = from_json(tmp_path, NODE_LINK)
    assert {n: r.erld for n, r in topology.routers.items()} == {"Łódź": 16, "1": 4, "2,0": None}
    assert [link.metric for link in topology.links] == [1, 1, 1, 1]
    flagged = from_json(tmp_path, NODE_LINK, Defaults(erld=5, metric_from="dist"))
    assert [router.erld for router in flagged.routers.values()] == [5, 4, None]
    assert [link.metric for link in flagged.links] == [8, 8, 1, 1]


def test_node_link_json_may_be_directed_and_repeat_names(tmp_path):
    arcs = [(0, 1, 2), (1, 1, 1), (1, 0, 3.0)]
    values = {
        "directed": True,
        "nodes": [{"id": 0, "name": "x"}, {"id": 1, "name": "x"}],
        "links": [{"source": a, "target": b, "metric": metric} for a, b, metric in arcs],
    }
    links = from_json(tmp_path, values).links
    assert [(link.source, link.metric) for link in links] == [("x#0", 2), ("x#1", 3)]


@pytest.mark.parametrize("name", ["polska", "geant"])
def test_ideal_ecmp_is_what_topohub_publishes(name, tmp_path):
    published = topohub.get(f"sndlib/{name}")
    topology = from_json(tmp_path, published)
    units = loads.of_all_pairs(Graph(topology))
    ours = [100 * units[link] / max(units.values()) for link in topology.links]
    theirs = [edge[way]["uni"] for edge in published["edges"] for way in ("ecmp_fwd", "ecmp_bwd")]
    assert ours == pytest.approx(theirs, abs=0.01)


def test_sids_are_given_out_around_those_that_the_file_has():
    topology = network("A-B", ("A-C", {"sids": [15000, 15000]}), C={"index": 1})
    assert [router.node_index for router in topology.routers.values()] == [2, 3, 1]
    sids = [(link.sid, link.set_sid) for link in topology.links if link.source == "A"]
    assert sids == [(15001, 15002), (15000, 15003)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "nodes: no nodes"),
        ({"nodes": {"P1": {}}, "links": [{"ends": ["P1", "P11"]}]}, 'did you mean "P1"'),
        (document("A-A"), "links[1].ends = "),
        (document(("A-B", {"metrik": 1})), 'did you mean "metric"'),
        (document(("A-B", {"metric": 0})), "metric = 0: must be a whole number from 1"),
        (document(("A-B", {"addresses": "198.18.0.1"})), "must be two values"),
        (document(("A-B", {"name": "x"}), ("B-A", {"name": "x"})), "links[1] has this too"),
        (document(("A-B", {"sids": [16001, 99]})), "inside the SRGB of A"),
        (document(("A-B", {"lag": False, "members": 2})), "only a LAG has members"),
        (document("A-B", A={"index": 1}, B={"index": 1}), "nodes.A has this too"),
        (document("A-B", A={"srgb": [[100, 200], [200, 300]]}), "overlap"),
        (document("A-B", A={"srgb": [16, 1048575]}), "leaves no labels"),
        (document("A-B", bindings={"x": {"anchor": "A"}}), "segments: missing"),
        ({"nodes": {"a\x1b": {}}}, "printable"),
        ({"nodes": {str(n): {} for n in range(MAX_NODES + 1)}}, "past the limit of 5,000 nodes"),
    ],
)
def test_a_bad_file_gets_an_error_that_names_the_place_and_the_cause(values, message):
    with pytest.raises(ConfigError, match=f"^net.toml: .*{re.escape(message)}"):
        parse_topology(values, Path("net.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"nodes": [', "not valid JSON"),
        ('{"nodes": [' + "{}," * 9999 + '{}], "edges": []}', "past the limit of 5,000 nodes"),
        ("[]", "not node-link JSON"),
        ("[" * 100_000, "nest past the limit"),
        ('{"nodes": [{"id": 1}], "edges": [{"source": 1, "target": 2}]}', "target = 2: no node"),
        ('{"nodes": [{"id": 1}, {"id": 1}], "edges": []}', "two nodes have this id"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_json_gets_an_error(text, message, tmp_path):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(ConfigError, match=message):
        read_topology(tmp_path / "net.json")


KEYS = st.sampled_from(
    [
        *("ends", "name", "metric", "msd", "lag", "members", "addresses", "devs", "sids"),
        *("set_sids", "erld", "srgb", "index", "router_id", "anchor", "sid", "segments", "tail"),
    ]
)
GARBAGE = st.recursive(
    st.sampled_from(["A", "B", "", "198.18.0.1", "node:A", -1, 0, 2, 16, 15000, 1.5, True]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=5,
)


@given(st.sampled_from(["links", "nodes", "bindings"]), KEYS, GARBAGE)
def test_garbage_raises_only_config_errors(section, key, value):
    values = document("A-B", bindings={"A": {"anchor": "A", "segments": ["node:B"]}})
    values[section][0 if section == "links" else "A"][key] = value
    try:
        assert Planner(parse_topology(values, Path("net.toml"))).plan("B", ["binding:A"]).stack
    except ConfigError as error:
        assert str(error).startswith(("net.toml: ", "segment "))


def test_check_names_the_fec_and_the_segment_that_cannot_be_placed(tmp_path):
    with pytest.raises(ConfigError, match=r'fec\[1\].segments = .*segment "node:X": .* no node'):
        configure(tmp_path, ["node:B", "node:X"])
    with pytest.raises(ConfigError, match=r'"node:C": does not fit.* A can push 1'):
        configure(tmp_path, ["node:B", "node:C"], node={"msd": 1})
    with pytest.raises(ConfigError, match=r'has no node "a1"; set node\.name'):
        configure(tmp_path, ["node:B"], node={"name": "a1"})
    with pytest.raises(ConfigError, match="no topology"):
        configure(tmp_path, ["node:B"], sr={})


def test_check_warns_of_a_missing_address_and_of_an_erld_that_the_node_lacks(tmp_path):
    assert configure(tmp_path, ["node:C"]).warnings == []
    (warning,) = configure(tmp_path, ["node:C"], links=["A-B", "B-C"]).warnings
    assert "no address for B" in warning
    (warning,) = configure(tmp_path, ["node:C"], node={"elc": False}).warnings
    assert "promises an ERLD of 10 for A, but node.elc is false" in warning


def test_no_sid_is_made_up_where_routers_do_not_install_them_from_the_file(tmp_path):
    sr = configure(tmp_path, ["node:C"]).section(SrConfig)
    assert sr.topology.routers["C"].node_index == 3
    with pytest.raises(ConfigError, match="C advertises no SID"):
        configure(tmp_path, ["node:C"], sr={"topology": "net.toml", "install": False})


def test_only_the_form_of_a_segment_is_checked_while_there_is_more_to_learn(tmp_path):
    def bgp(family):
        return {
            "asn": 65001,
            "neighbors": [{"address": "198.18.1.2", "asn": 1, "families": family}],
        }

    node = {"router_id": "198.19.0.1"}
    assert configure(tmp_path, ["node:X"], node=node, bgp=bgp("link-state")).routes.policies
    with pytest.raises(ConfigError, match='segment "X": not a segment'):
        configure(tmp_path, ["X"], node=node, bgp=bgp("link-state"))
    with pytest.raises(ConfigError, match='no node "X"'):
        configure(tmp_path, ["node:X"], node=node, bgp=bgp("ipv4-labeled"))


def test_a_list_gets_a_pair_with_no_choice_point_if_a_slice_can_match_its_packets(tmp_path):
    def stack(**sections):
        outcome = configure(tmp_path, ["node:C"], **sections).section(SrConfig).placements
        return outcome.placed["node:C"].stack

    video = {"id": 3, "name": "video", "match": [{"dscp": 34}]}
    assert stack() == ["node:C"]
    assert stack(slicing={"slid_bits": 4, "spi_bit": 0}, slice=[video]) == ["node:C", "EL"]


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("kind", PUBLISHED)
def test_published_formats_keep_repeated_names_and_parallel_links(kind, piped, tmp_path):
    file = tmp_path / ("pipe" if piped else f"net.{kind}")
    writer = threading.Thread(target=file.write_text, args=(PUBLISHED[kind], "utf-8"))
    if piped:
        os.mkfifo(file)
    (writer.start if piped else writer.run)()
    topology = read_topology(file)
    erlds = {name: router.erld for name, router in topology.routers.items()}
    assert erlds == {"Paris#a": 4, "Paris#1": 16, "Łódź": None}
    assert sorted(
        (link.target, link.metric) for link in topology.links if link.source == "Paris#1"
    ) == [
        ("Paris#a", 1),
        ("Paris#a", 1),
        ("Łódź", 5),
    ]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gml", "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid GML.*target 2"),
        ("a.gml", "graph [ node [ id\N{ZERO WIDTH SPACE} 1 ] ]", r"U\+200B"),
        ("a.graphml", "<graphml><graph>", "not valid GraphML"),
        ("a.yml", "topology:\n  nodes: [", "a.yml:2: not valid YAML"),
        ("a.yml", "topology:\n  nodes:\n{{- range $i := 3 }}\n  x: [", "a template"),
        ("a.yml", "name: x", "not a containerlab file"),
        ("a.yml", "topology: {nodes: {r1: }, links: [endpoints: [r1:a, r11:a]]}", 'mean "r1"'),
        ("a.toml", "[nodes]\nA =\N{NO-BREAK SPACE}{}", r"a.toml:2: .*U\+00A0 \(no-break space\)"),
    ],
)
def test_a_bad_file_of_any_format_says_what_is_wrong(name, text, message, tmp_path):
    (tmp_path / name).write_text(text, "utf-8")
    with pytest.raises(ConfigError, match=message):
        read_topology(tmp_path / name)
