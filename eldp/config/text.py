"""Reads a user's text file however it was saved, within a size limit."""

import codecs
import os
import re
import select
import stat
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eldp.errors import ConfigError

MEGABYTE = 1 << 20
MAX_TOML_SIZE = 16 * MEGABYTE
MAX_KEY_PARTS = 16
MAX_TABLES = 500_000
_WRITER_WAIT = 3
"""Seconds for which a named pipe may have no writer. Waiting for good would hang a reload."""

_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|#[^\n]*+'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_KEY_PARTS}}}")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: Path, limit: int = MAX_TOML_SIZE) -> str:
    """The file's text, with every line ending in a line feed. "-" is the standard input."""
    try:
        handle = os.dup(0) if str(file) == "-" else os.open(file, os.O_RDONLY | os.O_NONBLOCK)
        with open(handle, "rb") as stream:
            if stat.S_ISFIFO(os.fstat(handle).st_mode):
                waiting = select.poll()
                waiting.register(handle)
                waiting.poll(1000 * _WRITER_WAIT)
            os.set_blocking(handle, True)
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"{file}: cannot be read: {cause}") from None
    if len(data) > limit:
        raise ConfigError(f"{file}: larger than the limit of {limit // MEGABYTE} MB")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{file}:{line}: not valid Unicode text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def lines_of(text: str) -> Iterator[str]:
    """Splits a megabyte at a time, so that a file of tiny lines takes no more memory."""
    start = 0
    while (end := text.find("\n", start + MEGABYTE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def unseen(text: str) -> str | None:
    """Names the first character that cannot be seen, such as one pasted from a web page."""
    char = next((c for c in text if not c.isascii() and not c.isprintable()), None)
    name = char and unicodedata.name(char, "unnamed").lower()
    return char and f"has the invisible character U+{ord(char):04X} ({name}); remove it"


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:  # ASCII in UTF-16, without a mark
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def read_toml(file: Path) -> dict[str, Any]:
    return parse_toml(read_text(file), file)


def parse_toml(text: str, file: Path) -> dict[str, Any]:
    bare = _STRING_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    _check_size(bare, file)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        for number, line in enumerate(lines_of(bare), 1):
            if problem := unseen(line):
                raise ConfigError(f"{file}:{number}: {problem}") from None
        raise ConfigError(f"{file}: not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{file}: values nest past the limit of a few hundred levels") from None


def _check_size(bare: str, file: Path) -> None:
    """tomllib takes a kilobyte for a table, and time quadratic in the parts of a dotted key."""
    if deep := _DEEP_KEY.search(bare):
        line = bare.count("\n", 0, deep.start()) + 1
        raise ConfigError(f"{file}:{line}: a key nests past the limit of {MAX_KEY_PARTS}")
    headers = len(re.findall(r"(?m)^[ \t]*+\[", bare))
    if headers + bare.count("{") + bare.count(".") > MAX_TABLES:
        raise ConfigError(f"{file}: past the limit of {MAX_TABLES:,} tables; use a prefix_file")
