"""Topologies for the tests of placement."""

import json
from pathlib import Path

import tomli_w

from eldp.config.topology import parse_topology, read_topology

VECTORS = Path(__file__).parents[1] / "vectors"
EXAMPLES = Path(__file__).parents[2] / "examples" / "topologies"
PLACEMENTS = [json.loads(line) for line in (VECTORS / "placements.jsonl").read_text().splitlines()]


def figure(number):
    name = f"rfc8662-figure-{number}.toml"
    return read_topology((VECTORS if (VECTORS / name).exists() else EXAMPLES) / name)


def document(*links, bindings=None, **nodes):
    """Links are written "A-B", or ("A-B", keys). A node that is not given has an ERLD of 10."""
    rows = [(link, {}) if isinstance(link, str) else link for link in links]
    rows = [{"ends": ends.split("-"), **keys} for ends, keys in rows]
    listed = {name: {"erld": 10} for row in rows for name in row["ends"]}
    return {"links": rows, "nodes": listed | nodes, "bindings": bindings or {}}


def network(*links, **others):
    return parse_topology(document(*links, **others), Path("net.toml"))


def write_network(file, *links, **others):
    file.write_text(tomli_w.dumps(document(*links, **others)))
    return file


PUBLISHED = {
    "gml": """Creator "some tool"
        graph [
          node [ id "a" label "Paris" Longitude 2.3 erld 4 ]
          node [ id 1 label "Paris" ]
          node [ id 2 label "Łódź" elc 0 graphics [ x 1.0 ] ]
          edge [ source "a" target 1 id "e0" ]
          edge [ source 1 target "a" id "e1" ]
          edge [ source 1 target 2 metric 5.0 ]
          edge [ source 2 target 2 ]
        ]""",
    "graphml": """<?xml version="1.0" encoding="utf-8"?>
        <graphml xmlns="http://graphml.graphdrawing.org/xmlns">
          <key attr.name="label" attr.type="string" for="node" id="l"/>
          <key attr.name="erld" attr.type="int" for="node" id="r"/>
          <key attr.name="elc" attr.type="boolean" for="node" id="c"><default>true</default></key>
          <key attr.name="metric" attr.type="double" for="edge" id="m"/>
          <graph edgedefault="undirected">
            <node id="a"><data key="l">Paris</data><data key="r">4</data></node>
            <node id="1"><data key="l">Paris</data></node>
            <node id="2"><data key="l">Łódź</data><data key="c">false</data></node>
            <edge source="a" target="1"/><edge source="1" target="a"/>
            <edge source="1" target="2"><data key="m">5.0</data></edge>
          </graph>
        </graphml>""",
    "clab.yml": """name: sample
topology:
  defaults: {kind: linux}
  nodes:
    "Paris#a": {labels: {erld: 4}}
    "Paris#1":
    Łódź: {image: frr, labels: {elc: "false"}}
    lan: {kind: bridge}
  links:
    - endpoints: ["Paris#a:e1-1", "Paris#1:eth1"]
    - endpoints: ["Paris#a:e1-2", "lan:eth1"]
    - endpoints: ["lan:eth2", "Paris#1:eth2"]
    - endpoints: ["Łódź:eth9", "host:out"]
    - {type: dummy, endpoint: {node: Łódź, interface: eth8}}
    - type: veth
      endpoints: [{node: "Paris#1", interface: eth3}, {node: Łódź, interface: eth1}]
      labels: {metric: 5}
""",
}
"""One small network, in each format that others publish."""
