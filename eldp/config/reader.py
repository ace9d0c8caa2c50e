"""Typed access to a TOML table, whose errors name file, key, value and remedy.

A slip can put a secret anywhere. So no error shows the value of a key that is not known, what
stands in place of a table, or the values within one.
"""

from __future__ import annotations

import difflib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from ipaddress import ip_address
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from eldp.config.secret import Secret
from eldp.config.text import unseen
from eldp.errors import ConfigError
from eldp.model.labels import FIRST_UNRESERVED, MAX_LABEL
from eldp.model.prefix import Address, Prefix

T = TypeVar("T")
D = TypeVar("D")
Kind = Callable[[Any], T]
"""Converts a TOML value, or raises a ValueError that says what to write instead."""

HIDDEN = object()
"""In place of the value that an error is about, where that may be a secret."""
_OWN_NAMES: ContextVar[Mapping[str, str] | None] = ContextVar("own_names", default=None)
"""While a file is read: for each alternative name of one of the host's links, the link's own."""
_SECRET_KEY = re.compile(r"\b(password|authentication|key)\b", re.IGNORECASE)


class Unquoted(ValueError):
    """A `Kind` refuses a value that the message must not show."""


class Table:
    """One table of a file. `where` is its place there, such as `fec[2].paths[1]`."""

    def __init__(
        self,
        values: dict[str, Any],
        file: Path,
        where: str = "",
        defaults: dict[str, Any] | None = None,
    ) -> None:
        self.file = file
        self.where = where
        self.values = values
        self.defaults = {} if defaults is None else defaults
        """Those that have been taken for keys that it leaves out, and the same of its tables."""
        self._keys: tuple[str, ...] = ()

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def only(self, *keys: str) -> Table:
        """Refuses any key but these, in either letter case. Call it before reading them."""
        folded: dict[str, Any] = {}
        for key, value in self.values.items():
            if key.lower() not in keys:
                raise self.error(key, f"unknown key; {suggest(key.lower(), keys)}", HIDDEN)
            if key.lower() in folded:
                raise self.error(key, "given twice, in different letter case; remove one")
            folded[key.lower()] = value
        self.values, self._keys = folded, keys
        return self

    def error(self, key: str, problem: str, value: object = None) -> ConfigError:
        """An error about `key`, or about `value` within it."""
        shown = self.values.get(key) if value is None else value
        place = self._place(key)
        if shown is not None and shown is not HIDDEN:
            place += " = " + quote(shown := "..." if is_secret(place) else shown)
        invisible = unseen(key + shown[:200] if isinstance(shown, str) else key)
        return ConfigError(f"{self.file}: {place}: {invisible or problem}")

    def require(self, key: str, kind: Kind[T]) -> T:
        if key not in self.values:
            raise self.error(key, "missing; add it")
        return self._convert(key, kind, self.values[key])

    def get(self, key: str, kind: Kind[T], default: D) -> T | D:
        return self.require(key, kind) if key in self.values else self._take_default(key, default)

    def each(self, key: str, kind: Kind[T], default: tuple[T, ...] | None = None) -> tuple[T, ...]:
        """A list, which may be left out; one value stands for a list of one."""
        if key not in self.values and default is not None:
            return self._take_default(key, default)
        value = self.values.get(key, [])
        items = value if isinstance(value, list) else [value]
        return tuple(self._convert(key, kind, item) for item in items)

    def table(self, key: str) -> Table:
        """A table within this one, empty if it is left out."""
        values = self.require(key, _mapping) if key in self.values else {}
        return Table(values, self.file, self._place(key), self.defaults.setdefault(key, {}))

    def tables(self, key: str) -> list[Table]:
        """An array of tables, numbered from 1 in messages."""
        rows = self.each(key, _mapping)
        defaults = self.defaults.setdefault(key, [{} for _ in rows]) if rows else []
        return [
            Table(values, self.file, f"{self._place(key)}[{number + 1}]", defaults[number])
            for number, values in enumerate(rows)
        ]

    def path(self, key: str, default: Path | None = None) -> Path:
        """A file name. A relative one counts from the file that names it."""
        if key not in self.values and default:
            return self._take_default(key, default)
        if not (file := self.require(key, text)).isprintable():
            raise self.error(key, "has a control character; write a backslash twice, or use /")
        return self.file.parent / file

    def _take_default(self, key: str, default: D) -> D:
        if default is not None and key in self._keys:
            self.defaults.setdefault(key, default)
        return default

    def _place(self, key: str) -> str:
        shown = key if key.isprintable() and len(key) < 80 else quote(key)
        return ".".join(filter(None, (self.where, shown)))

    def _convert(self, key: str, kind: Kind[T], value: Any) -> T:
        try:
            return kind(value)
        except ValueError as error:
            shown = HIDDEN if isinstance(error, Unquoted) else value
            raise self.error(key, str(error), shown) from None


def is_secret(key: str) -> bool:
    return bool(_SECRET_KEY.search(key))


def quote(value: object) -> str:
    """`value` as a message shows it: short, with no control characters, and tables by key."""
    try:
        shown = json.dumps(_without_secrets(value), default=str)
    except (ValueError, RecursionError):
        return "..."
    return shown if len(shown) <= 120 else shown[:117] + "..."


def _without_secrets(value: object) -> object:
    if isinstance(value, dict):
        return dict.fromkeys(islice(value, 40), "...")
    if isinstance(value, list | tuple):
        return [_without_secrets(item) for item in value[:40]]
    if isinstance(value, str):  # a misplaced quotation mark makes one string of several keys
        return re.sub(rf"(?is)({_SECRET_KEY.pattern})[\s=:].*", r"\1 ...", value[:200])
    return value


def suggest(word: str, known: Iterable[str]) -> str:
    names = sorted(known)
    if close := difflib.get_close_matches(word[:80], names, 1):
        return f'did you mean "{close[0]}"?'
    return f"use one of {', '.join(names[:30])}" if names else "none is defined"


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Unquoted("must be a table")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("must be text in quotes")
    return value.strip()


def name(value: Any) -> str:
    """What a user calls something: a node, a slice, a VRF."""
    word = text(value)
    if len(word) > 255 or not word.isprintable():
        raise ValueError("must be at most 255 printable characters")
    return word


def password(value: Any) -> Secret:
    """A TCP MD5 key, within the kernel's TCP_MD5SIG_MAXKEYLEN."""
    if not isinstance(value, str) or not 1 <= len(value.encode()) <= 80:
        raise ValueError("must be text of 1 to 80 bytes")
    return Secret(value)


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def integer(low: int, high: int) -> Kind[int]:
    def convert(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"must be a whole number from {low} to {high}")
        return value

    return convert


def number(low: float, high: float) -> Kind[float]:
    def convert(value: Any) -> float:
        if type(value) not in (int, float) or not low <= value <= high or math.isnan(value):
            raise ValueError(f"must be a number from {low:g} to {high:g}")
        return float(value)

    return convert


def keyword(*choices: str) -> Kind[str]:
    def convert(value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else None
        if word is None or word not in choices:
            raise ValueError("must be " + " or ".join(f'"{choice}"' for choice in choices))
        return word

    return convert


def address(value: Any) -> Address:
    try:
        if "%" not in text(value):
            return ip_address(text(value))
    except ValueError:
        pass
    raise ValueError('must be an IP address, such as "198.18.1.2" or "2001:db8::2"')


def prefix(value: Any) -> Prefix:
    return Prefix.parse(text(value))


@contextmanager
def links_named(own_names: Mapping[str, str] | None) -> Iterator[None]:
    token = _OWN_NAMES.set(own_names)
    try:
        yield
    finally:
        _OWN_NAMES.reset(token)


def own_name(name: str) -> str:
    """An alternative name becomes the link's own, which is the only one that the rest knows."""
    own, (base, dot, tag) = _OWN_NAMES.get() or {}, name.rpartition(".")
    return own.get(name) or (own.get(base, base) + dot + tag if tag.isdecimal() else name)


def interface(value: Any) -> str:
    word = own_name(text(value))
    if not re.fullmatch(r"[^\s/:]{1,127}(\.\d{1,4})?", word) or not word.isprintable():
        raise ValueError("must be an interface's name, as `ip link` shows it")
    return word


def mac(value: Any) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}", text(value)):
        raise ValueError('must be a MAC address, such as "02:00:00:00:00:01"')
    return bytes.fromhex(re.sub("[:-]", "", text(value)))


def label(value: Any) -> int:
    """A label that is free to be given a meaning."""
    if type(value) is not int or not FIRST_UNRESERVED <= value <= MAX_LABEL:
        reserved = type(value) is int and 0 <= value < FIRST_UNRESERVED
        problem = "labels 0 to 15 are reserved" if reserved else "not a label"
        raise ValueError(f"{problem}; use a number from {FIRST_UNRESERVED} to {MAX_LABEL}")
    return value
