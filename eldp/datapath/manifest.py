"""The description of its maps that each program carries, for reading them with no daemon."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

from eldp.datapath import libbpf
from eldp.datapath.counters import Counters, Rows
from eldp.datapath.layout import Layout, MapSpec
from eldp.datapath.libbpf import Program
from eldp.datapath.maps import Array, Map
from eldp.errors import EldpError

LAYOUT_VERSION = 2
"""Raise it when a map's meaning changes, and teach previous.py to read the older one."""

PROGRAM_NAME = "eldp"
_MAP_NAME = "eldp_manifest"
_PASS = bytes.fromhex("b700000002000000 9500000000000000")  # r0 = XDP_PASS; exit


def this_namespace() -> int:
    return os.stat("/proc/self/ns/net").st_ino


def attach_manifest(
    program: Program, tables: Mapping[str, Map | Counters], facts: Mapping[str, Any]
) -> None:
    """Ties the maps, and their description, to the life of `program`."""
    described = {}
    for name, table in tables.items():
        program.bind(table.descriptor)
        described[name] = {
            "id": libbpf.map_info(table.descriptor).id,
            "entries": len(table),
            "key": table.spec.key.fields,
            "value": table.spec.value.fields,
        } | ({"offset": table.offset} if isinstance(table, Counters) else {})
    own = {"layout": LAYOUT_VERSION, "namespace": this_namespace()}
    text = json.dumps({**own, **facts, "maps": described}).encode()
    text += b" " * (-len(text) % 8)
    key, value = Layout([("value", "I", 0)]), Layout([("json", "B", len(text))])
    holder = Array(MapSpec(_MAP_NAME, libbpf.ARRAY, 1, 0, key, value))
    holder.write(0, json=text)
    program.bind(holder.descriptor)


def placeholder(state_dir: str) -> Program:
    """A program that passes every frame on. It holds a device until a reload is committed."""
    program = Program.load(libbpf.PROGRAM_XDP, PROGRAM_NAME, _PASS)
    attach_manifest(program, {}, {"state_dir": state_dir, "enums": {}})
    return program


class Manifest:
    """A loaded program's maps, opened by the layouts that it was loaded with."""

    def __init__(self, program: Program, facts: dict[str, Any]) -> None:
        self.program = program
        self.facts = facts
        self.state_dir: str = facts["state_dir"]
        self.enums: dict[str, dict[str, int]] = facts["enums"]

    @property
    def forwards(self) -> bool:
        """False for a `placeholder`."""
        return bool(self.facts["maps"])

    @classmethod
    def of(cls, program: Program) -> "Manifest | None":
        """None if the program is not eldp's."""
        if program.name != PROGRAM_NAME:
            return None
        for map_id in reversed(program.map_ids()):
            descriptor = libbpf.open_map(map_id)
            if (info := libbpf.map_info(descriptor)).name == _MAP_NAME:
                layout = Layout([("json", "B", info.value_size)])
                spec = MapSpec(_MAP_NAME, info.type, 1, info.flags, layout, layout)
                return cls(program, json.loads(Array(spec, descriptor).read(0)["json"]))
        return None

    @classmethod
    def loaded(cls, state_dir: str, namespace: int | None = None) -> Iterator["Manifest"]:
        """Every program of that state folder in the kernel, oldest first.

        Two containers may each have a folder of that name, so the network namespace counts too.
        """
        for program_id in libbpf.program_ids():
            with contextlib.suppress(FileNotFoundError):  # it was just unloaded
                found = cls.of(Program.open(program_id))
                if found is None or found.state_dir != state_dir:
                    continue
                if namespace in (None, found.facts.get("namespace", namespace)):
                    yield found

    def require_readable(self) -> None:
        if self.facts["layout"] > LAYOUT_VERSION:
            raise EldpError(
                f"the maps in use have layout {self.facts['layout']}, and this eldp reads up to "
                f"{LAYOUT_VERSION}; run the newer eldp, or `eldp detach` first"
            )

    def open(self, name: str) -> Map | Counters:
        described = self.facts["maps"][name]
        descriptor = libbpf.open_map(described["id"])
        info = libbpf.map_info(descriptor)
        layouts = Layout(described["key"]), Layout(described["value"])
        spec = MapSpec(name, info.type, described["entries"], info.flags, *layouts)
        if "offset" in described:
            return Counters(
                spec, Rows(descriptor, marked=self.facts["layout"] != 1), described["offset"]
            )
        return (Array if info.type == libbpf.ARRAY else Map)(spec, descriptor)

    def array(self, name: str) -> Array:
        array = self.open(name)
        assert isinstance(array, Array)
        return array

    def counters(self, name: str) -> Counters:
        counters = self.open(name)
        assert isinstance(counters, Counters)
        return counters
