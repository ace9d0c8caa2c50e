"""Decodes the maps as the kernel holds them, for `eldp show maps`."""

from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from eldp.datapath import libbpf
from eldp.datapath.counters import Counters
from eldp.datapath.manifest import Manifest
from eldp.datapath.maps import Array
from eldp.datapath.paths import stack_of
from eldp.datapath.previous import PreviousDataplane
from eldp.datapath.store import SCRATCH
from eldp.errors import ConfigError, EldpError
from eldp.model.labels import shown
from eldp.steps import finish

Row = dict[str, Any]

_TYPES = {
    libbpf.HASH: "hash",
    libbpf.ARRAY: "array",
    libbpf.PERCPU_ARRAY: "percpu_array",
    libbpf.DEVMAP: "devmap",
    libbpf.CPUMAP: "cpumap",
    libbpf.RINGBUF: "ringbuf",
}


def dump_maps(state_dir: str, name: str | None, namespace: int | None = None) -> list[Row]:
    """The list of maps, or the entries of one that are in use."""
    libbpf.require_privilege()
    loaded = Manifest.loaded(state_dir, namespace)
    manifests = [manifest for manifest in loaded if manifest.forwards]
    if not manifests:
        raise EldpError(f"no data plane of {state_dir} is loaded; start one with `eldp run`")
    manifest = manifests[-1]
    names = manifest.facts["maps"]
    if name is None:
        return [_summary(manifest, name) for name in sorted(names)]
    if name not in names:
        raise ConfigError(f'there is no map "{name}"; use one of {", ".join(sorted(names))}')
    decode = _Decoder(manifest)
    return [decode(name, row) for row in _rows(manifest, name)]


def _summary(manifest: Manifest, name: str) -> Row:
    info = libbpf.map_info((table := manifest.open(name)).descriptor)
    kind, size = _TYPES[info.type], info.entries * (info.value_size or 1)
    if isinstance(table, Counters):
        kind, size = "counters", info.entries * table.stride * len(table)
    return {
        "name": name,
        "id": info.id,
        "type": kind,
        "entries": len(table),
        "bytes": size * (libbpf.possible_cpus() if info.type == libbpf.PERCPU_ARRAY else 1),
        "layout": manifest.facts["layout"],
    }


def _rows(manifest: Manifest, name: str) -> Iterator[Row]:
    table = manifest.open(name)
    if isinstance(table, Array):
        yield from ({"index": index, **table.read(index)} for index in table.used())
    elif isinstance(table, Counters):
        for found in table.scan():
            yield from ({"index": index, **table.named(counts)} for index, counts in found.items())
    elif name not in SCRATCH:
        for key, value in table.items():
            named = {"key" if k == "value" else k: v for k, v in table.spec.key.unpack(key).items()}
            yield named | table.layout.unpack(value)


class _Decoder:
    """Spells out the fields whose numbers would mean nothing to a reader."""

    def __init__(self, manifest: Manifest) -> None:
        self._enums = manifest.enums
        self._previous = PreviousDataplane(manifest)
        finish(self._previous.read())

    def __call__(self, name: str, row: Row) -> Row:
        row.pop("unused", None)
        for field in row.keys() & {"kind", "role"}:
            row[field] = self._names(field, row[field])[0]
        if "mac" in row:
            row["mac"] = _mac(row["mac"])
        if isinstance(row.get("dev"), bytes):
            row["dev"] = row["dev"].rstrip(b"\0").decode()
        row = getattr(self, f"_{name}", dict)(row)
        return {
            key: value.hex() if isinstance(value, bytes) else value for key, value in row.items()
        }

    def _names(self, enum: str, value: int, flags: bool = False) -> list[str]:
        return [
            member.partition("_")[2].lower()
            for member, number in self._enums[enum].items()
            if (value & number if flags else value == number)
        ]

    def _actions(self, row: Row) -> Row:
        if row["kind"] == "replicate":
            return row
        paths = self._previous.paths_of(row, over=row["kind"] == "over")
        return row | {
            "paths": [
                {"via": p.via and str(p.via), "dev": p.dev, "labels": shown(p.labels)}
                for p in paths
            ]
        }

    def _labels(self, row: Row) -> Row:
        return {"label": row.pop("index"), **self._actions(row)}

    def _paths(self, row: Row) -> Row:
        hop = self._previous.hops[row["adjacency"]]
        labels = shown(stack_of(row))
        del row["stack"]
        return row | {
            "flags": self._names("path_flag", row["flags"], flags=True),
            "via": hop.via and str(hop.via),
            "dev": hop.dev,
            "labels": list(labels),
        }

    def _adjacencies(self, row: Row) -> Row:
        hop = self._previous.hops[row["index"]]
        return {
            "index": row["index"],
            "via": hop.via and str(hop.via),
            "dev": hop.dev,
            "ifindex": row["ifindex"],
            "vlan": row["source"] >> 48,
            "source": _mac(row["source"]),
            "destination": _mac(row["destination"]),
            "mtu": row["destination"] >> 48,
            "flags": self._names("adjacency_flag", row["flags"], flags=True),
        }

    def _next_hops(self, row: Row) -> Row:
        hop = self._previous.hops.get(row["index"])
        return {"index": row["index"], "via": hop and hop.via and str(hop.via), "dev": row["dev"]}

    def _buckets(self, row: Row) -> Row:
        members = row["members"]
        return row | {"members": {str(n): members.count(n) for n in sorted(set(members))}}

    _standbys = _buckets

    def _nodes(self, row: Row) -> Row:
        runs: list[list[int]] = []
        for byte, slot in enumerate(row["slots"]):
            if runs and runs[-1][2] == slot:
                runs[-1][1] = byte
            else:
                runs.append([byte, byte, slot])
        slots = {
            f"{first}-{last}": f"{'node' if slot & 1 else 'action'}:{slot >> 8}"
            for first, last, slot in runs
            if slot
        }
        return row | {"slots": slots}

    def _heads(self, row: Row) -> Row:
        del row["runs"]  # they repeat the node
        key = b"".join(word.to_bytes(8) for word in row["key"]).rstrip(b"\0")
        return row | {"key": ".".join(map(str, key)), "fallback": row["fallback"] >> 8}

    def _hosts(self, row: Row) -> Row:
        packed = b"".join(word.to_bytes(8, "little") for word in row["address"])
        return {
            "address": str(ip_address(packed if row["link"] & 1 else packed[:4])),
            "ifindex": row["link"] >> 1 & 0xFFFFFFFF,
            "vlan": row["link"] >> 48,
            "mac": _mac(row["value"]),
        }

    def _verdicts(self, row: Row) -> Row:
        return {"reason": self._names("verdict", row["index"])[0], "packets": row["value"]}


def _mac(word: int) -> str:
    return word.to_bytes(8, "little")[:6].hex(":")
