"""Lists of prefixes, as they are published: one to a line, with comments and repeats."""

import re
from collections.abc import Iterator
from pathlib import Path

from eldp.config.reader import quote
from eldp.config.text import MEGABYTE, lines_of, read_text, unseen
from eldp.errors import ConfigError
from eldp.model.prefix import NEVER_FORWARDED, V6, Prefix
from eldp.model.route import Route

MAX_PREFIXES = 2_000_000
MAX_FILE_SIZE = 128 * MEGABYTE

_COMMENT = re.compile("[#;]|//")
_SPECIAL_FIRST_BYTES = frozenset((0, 127, 169, *range(224, 256)))


def never_forwarded(prefix: Prefix) -> str | None:
    """Why no route may have this prefix, if none may."""
    if (prefix >> 128 & 0xFF if prefix >= V6 else prefix >> 32) not in _SPECIAL_FIRST_BYTES:
        return None
    special = next((special for special in NEVER_FORWARDED if prefix in special), None)
    return f"{special} is never forwarded; remove this prefix" if special else None


def refusal(prefix: Prefix, fecs: dict[Prefix, Route]) -> str | None:
    """Why the table cannot take one more route, for this prefix."""
    if prefix in fecs:
        return "duplicate route; list a prefix once, with all its paths"
    return f"past the limit of {MAX_PREFIXES:,} prefixes" if len(fecs) >= MAX_PREFIXES else None


def read_prefixes(file: Path, fecs: dict[Prefix, Route], route: Route) -> int:
    """Gives `route` to each. Returns how many the file lists."""
    count = 0
    for number, prefix in _prefixes(file):
        count += 1
        if fecs.get(prefix) is not route:
            if problem := refusal(prefix, fecs) or never_forwarded(prefix):
                raise ConfigError(f'{file}:{number}: "{prefix}": {problem}')
            fecs[prefix] = route
    return count


def _prefixes(file: Path) -> Iterator[tuple[int, Prefix]]:
    parse = Prefix.parse
    for number, line in enumerate(lines_of(read_text(file, MAX_FILE_SIZE)), 1):
        try:
            yield number, parse(line)
        except ValueError:  # tidy only the few lines that need it
            try:
                if line := _COMMENT.split(line, 1)[0].strip():
                    yield number, parse(line)
            except ValueError as error:
                problem = unseen(line) or error
                raise ConfigError(f"{file}:{number}: {quote(line)}: {problem}") from None
