"""A configuration as it is in force: with the defaults that it took, and without its secrets."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

from eldp.config import kernel
from eldp.config.load import Config
from eldp.config.reader import Table, is_secret
from eldp.steps import Steps

HIDDEN = "(hidden)"


def effective(config: Config) -> Steps[dict[str, Any]]:
    """In the keys of the file."""
    unwritten = Table({}, config.file)
    kernel.parse(unwritten, config)  # in force without its table too
    defaults = unwritten.defaults | config.root.defaults
    merged: dict[str, Any] = yield from _merged(config.root.values, defaults)
    return merged


def _merged(given: Any, defaults: Any) -> Steps[Any]:
    """`defaults` has the shape of what was read: one table may have stood for a list of one."""
    if isinstance(defaults, list) and defaults and isinstance(defaults[0], dict):
        rows = []
        for row, own in zip(given if isinstance(given, list) else [given], defaults, strict=True):
            rows.append((yield from _merged(row, own)))
            yield None
        return rows
    if not isinstance(defaults, dict):
        return _plain(defaults if given is None else given)
    known = {key.lower() if key.lower() in defaults else key: v for key, v in (given or {}).items()}
    table = {}
    for key in known | defaults:
        value = yield from _merged(known.get(key), defaults.get(key))
        if key in known or value not in (None, {}):
            table[key] = HIDDEN if is_secret(key) and isinstance(value, str) else value
    return table


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(k): HIDDEN if is_secret(str(k)) else _plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, range):
        return [value[0], value[-1]]
    if isinstance(value, Enum):
        return value.value
    return value if value is None or type(value) in (bool, int, float, str) else str(value)
