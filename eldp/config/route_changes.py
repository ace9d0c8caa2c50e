"""What `eldp route` is given: a line of JSON for each route to add or to delete."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from eldp.config import reader
from eldp.config.load import Config
from eldp.config.prefix_files import never_forwarded
from eldp.config.reader import Table, keyword, links_named
from eldp.config.routes import NEXT_HOP_KEYS, TRANSPORT_KEYS, LabelClaim, StaticRoutes, confined
from eldp.config.text import lines_of, unseen
from eldp.errors import ConfigError
from eldp.model.prefix import Prefix
from eldp.model.route import POP, Route
from eldp.steps import Steps, pieces

_WAY_KEYS = *(key for key in TRANSPORT_KEYS if key != "segments"), *NEXT_HOP_KEYS
_PREFIX = re.compile(r'"prefix"\s*:\s*"([^"]*)"')


class RouteChanges:
    """None deletes. Of two lines for one key, the later counts."""

    def __init__(self, config: Config, source: str) -> None:
        self.fecs: dict[str | None, dict[Prefix, Route | None]] = {None: {}}
        """By VRF; None is the global table."""
        self.labels: dict[int, Route | None] = {}
        self.expected = StaticRoutes(config.node, lambda warning: None)
        """What they expect of the host, and the labels that they claim."""
        self._config, self._source = config, source
        self._numbered = True
        self._known: dict[str, tuple[str | None, Route | None]] = {}
        """Many prefixes share the rest of their line, which is then parsed and checked once."""

    def __len__(self) -> int:
        return len(self.labels) + sum(map(len, self.fecs.values()))

    def read(self, text: str, own_names: Mapping[str, str]) -> Steps[None]:
        self._numbered = "\n" in text
        for piece in pieces(enumerate(lines_of(text), 1), 32):
            with links_named(own_names):
                for number, line in piece:
                    if line and not line.isspace():
                        self._take(number, line)
            yield None
        for vrf, fecs in self.fecs.items():
            self.fecs[vrf] = yield from _in_runs(fecs)

    def _place(self, number: int) -> str:
        return f"{self._source}:{number}" if self._numbered else self._source

    def _parse(self, number: int, line: str) -> dict[str, Any]:
        try:
            if isinstance(values := json.loads(line), dict):
                return values
            problem = "not an object"
        except (ValueError, RecursionError) as error:
            problem = unseen(line) or f"not valid JSON: {getattr(error, 'msg', error)}"
        raise ConfigError(f'{self._place(number)}: {problem}; write a line like {{"prefix": ...}}')

    def _take(self, number: int, line: str) -> None:
        text, rest = _split(line)
        if (known := self._known.get(rest)) is None:
            table = Table(self._parse(number, line), Path(self._place(number)))
            if "prefix" not in table.values:
                return self._take_label(table)
            prefix = self._prefix(number, table.values.pop("prefix"))
            known = self._fec(table)
            self.fecs.setdefault(known[0], {})
            if text is not None:
                self._known[rest] = known
        else:
            prefix = self._prefix(number, text)
        self.fecs[known[0]][prefix] = known[1]
        return None

    def _prefix(self, number: int, text: object) -> Prefix:
        try:
            prefix = reader.prefix(text)
            if problem := never_forwarded(prefix):
                raise ValueError(problem)
        except ValueError as error:
            raise Table({}, Path(self._place(number))).error("prefix", str(error), text) from None
        return prefix

    def _fec(self, table: Table) -> tuple[str | None, Route | None]:
        table.only("op", "vrf", *_WAY_KEYS)
        vrf = table.get("vrf", reader.name, None)
        if _deletes(table):
            return vrf, None
        if vrf is None:
            return vrf, self._route(table)
        self._require_defined(table, "vrf", vrf)
        sites = tuple(dev for dev, one in self._config.routes.customers.items() if one.table == vrf)
        route = self._route(table)
        return vrf, replace(route, paths=tuple(confined(table, p, sites) for p in route.paths))

    def _take_label(self, table: Table) -> None:
        table.only("op", "prefix", "label", "pop", *_WAY_KEYS)
        if "label" not in table:
            raise table.error("prefix", "missing; add prefix or label")
        label, own = table.require("label", reader.label), self._config.routes
        if _deletes(table):
            self.labels[label] = None
            return
        blocks = (claim for block, claim in own.label_blocks.items() if label in block)
        if claim := own.label_claims.get(label) or next(blocks, None):
            owner = f"{claim.table.where}.{claim.key}"
            raise table.error("label", f"the configuration has it, at {owner}; choose another")
        self.expected.label_claims[label] = LabelClaim(table, "label")
        if not table.get("pop", reader.boolean, False):
            self.labels[label] = self._route(table, switched=True)
        elif extra := next((key for key in _WAY_KEYS if key in table), None):
            raise table.error(extra, f"a popped label has no paths; remove pop or {extra}")
        else:
            self.labels[label] = POP

    def _route(self, table: Table, *, switched: bool = False) -> Route:
        """The keys of a single path may stand in the line itself."""
        if single := {key: table.values.pop(key) for key in NEXT_HOP_KEYS if key in table}:
            if "paths" in table:
                raise table.error("paths", f"cannot stand beside {next(iter(single))}")
            table.values["paths"] = single
        if "tunnel" in table:
            self._require_defined(table, "tunnel", table.require("tunnel", reader.name))
        return Route(self.expected.transport(table, switched=switched))

    def _require_defined(self, table: Table, key: str, name: str) -> None:
        if name not in (defined := self._config.defined.get(key, set())):
            raise table.error(key, f"no such {key}; {reader.suggest(name, map(str, defined))}")


def _split(line: str) -> tuple[str | None, str]:
    """The prefix, where it can be told without parsing, and the rest of the line."""
    if "\\" in line or line.count('"prefix"') != 1 or not (found := _PREFIX.search(line)):
        return None, ""
    return found[1], line[: found.start(1)] + line[found.end(1) :]


def _in_runs(fecs: dict[Prefix, Route | None]) -> Steps[dict[Prefix, Route | None]]:
    """The prefixes of one route next to each other, which all later steps take more quickly."""
    runs: dict[int, list[Prefix]] = defaultdict(list)
    for piece in pieces(fecs.items(), 4096):
        for prefix, route in piece:
            runs[id(route)].append(prefix)
        yield None
    ordered: dict[Prefix, Route | None] = {}
    for some in pieces(chain.from_iterable(runs.values()), 4096):
        ordered.update(zip(some, map(fecs.__getitem__, some), strict=True))
        yield None
    return ordered


def _deletes(table: Table) -> bool:
    return table.get("op", keyword("add", "del"), "add") == "del"
