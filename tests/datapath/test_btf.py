"""bpftool shows the program's functions and lines, and the maps' fields."""

import json
import re
import subprocess

from eldp.datapath import libbpf
from tests.support.datapath import fec, path
from tests.support.frames import frame, ip


def bpftool(*argv):
    command = ["bpftool", *map(str, argv)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def dumped(table):
    return json.loads(bpftool("map", "dump", "id", libbpf.map_info(table.descriptor).id))


def test_a_program_shows_its_subprograms_and_its_source(box):
    listing = bpftool("prog", "dump", "xlated", "id", box.dataplane.program.id, "linum")
    functions = set(re.findall(r"^u32 (\w+)\(", listing, re.MULTILINE))
    assert functions >= {"eldp", "resume", "try_member", "hash_inner_flow"}
    assert re.search(r"; .*path_hash\(entropy\).*file:hash\.h line_num:\d+", listing)


def test_arrays_counters_and_hash_tables_show_their_fields(box):
    box.routes([fec([path(0, 16, 17, weight=7)])])
    size, store = len(box.run(frame(ip())).data), box.dataplane.store
    (slot,) = (n for n, key in box.dataplane.paths.keys.items() if key.labels == (16, 17))
    row = dumped(store.maps["paths"])[0]["value"][slot]
    assert (row["depth"], row["weight"]) == (2, 7)
    cores = dumped(store.counters["loads"])
    assert sum(core["value"]["loads"][slot]["bytes"] for core in cores) == size
    box.receive_on("core0", vlan=5)
    assert [entry["key"] for entry in dumped(store.maps["vlans"])] == [{"ifindex": 1, "vlan": 5}]
