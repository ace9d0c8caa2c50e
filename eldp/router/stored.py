"""Routes as the state folder has them, in JSON."""

import json
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import Any

from eldp.model.route import Action, Over, Path, Route


def encode_route(route: Route) -> dict[str, Any]:
    return {
        "action": route.action.value,
        "origin": route.origin,
        "note": route.note,
        "paths": [_encode_path(path) for path in route.paths],
    }


def decode_route(stored: dict[str, Any]) -> Route:
    paths = tuple(map(_decode_path, stored["paths"]))
    return Route(paths, Action(stored["action"]), stored["origin"], stored["note"])


def joined(parts: Iterable[object]) -> Iterator[str]:
    """The insides of these lists or objects, as those of one."""
    comma = ""
    for part in parts:
        yield comma + json.dumps(part)[1:-1] if part else ""
        comma = ", " if part else comma


def _encode_path(path: Path | Over) -> dict[str, Any]:
    common: dict[str, Any] = {"labels": path.labels, "weight": path.weight}
    if isinstance(path, Path):
        via = path.via and str(path.via)
        common |= {"backup": _encode_path(path.backup)} if path.backup else {}
        common |= {"mac": path.mac.hex()} if path.mac else {}
        return common | {"via": via, "dev": path.dev, "pop_pair": path.pop_pair}
    kind = "tunnel" if isinstance(path.lsp, str) else "over"
    return common | {kind: str(path.lsp), "entropy": path.entropy}


def _decode_path(stored: dict[str, Any]) -> Path | Over:
    labels, weight = tuple(stored["labels"]), stored["weight"]
    if "via" in stored:
        via = stored["via"] and ip_address(stored["via"])
        mac = bytes.fromhex(stored["mac"]) if "mac" in stored else None
        backup = _decode_path(stored["backup"]) if "backup" in stored else None
        assert not isinstance(backup, Over)
        return Path(via, stored["dev"], labels, weight, stored["pop_pair"], mac, backup=backup)
    lsp = stored["tunnel"] if "tunnel" in stored else ip_address(stored["over"])
    return Over(lsp, labels, weight, stored["entropy"])
