"""Turns C into instructions and map layouts, through bcc, and keeps the result."""

import base64
import contextlib
import fcntl
import hashlib
import json
import logging
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from eldp.datapath import bcc_child
from eldp.datapath.layout import Layout, MapSpec
from eldp.errors import EldpError

log = logging.getLogger(__name__)

_HERE = Path(__file__).parent
SOURCES = _HERE / "bpf" if (_HERE / "bpf").is_dir() else _HERE.parents[1] / "bpf"

CORES = "cores"

Enums = dict[str, dict[str, int]]


class Line(NamedTuple):
    file: str
    number: int
    text: str


class Function(NamedTuple):
    code: bytes
    lines: dict[int, Line]
    """By instruction."""
    maps: dict[int, str]
    """The map that each descriptor in the instructions stands for."""


@dataclass(frozen=True)
class Compiled:
    functions: dict[str, Function]
    maps: dict[str, MapSpec]
    counters: dict[str, MapSpec]
    """The tables within the rows of `cores`, which is not among `maps`."""
    core: Layout
    """What precedes them in a row."""
    enums: Enums


def compile_file(file: Path, defines: Mapping[str, str], cache: Path | None = None) -> Compiled:
    origins: dict[str, Line] = {}
    source = _inline_headers(file, set(), origins)
    arrays = re.findall(r'BPF_TABLE\("array", u32, [^,]+, (\w+),', source)
    counters = re.findall(r"^COUNTERS\([^,]+, (\w+),", source, flags=re.MULTILINE)
    subprograms = re.findall(r"^SUBPROGRAM \w+ (\w+)\(", source, flags=re.MULTILINE)
    source = _enum("table", arrays + counters) + _enum("subprogram", subprograms) + source
    flags = [f"-D{name}={value}" for name, value in sorted(defines.items())]
    job = json.dumps({"source": source, "flags": flags})
    cache = Path(os.environ["ELDP_CACHE_DIR"]) if "ELDP_CACHE_DIR" in os.environ else cache
    result = json.loads(_cached(job, cache) if cache else _run_bcc(job))
    specs = {
        name: MapSpec(
            name,
            table["type"],
            table["entries"],
            table["flags"],
            Layout.from_bcc(table["key"]),
            Layout.from_bcc(table["value"]),
        )
        for name, table in result["maps"].items()
    }
    stand_ins = {table["fd"]: name for name, table in result["maps"].items()}

    def function(name: str) -> Function:
        listed = result["lines"].get(name, ())
        lines = {at: origins.get(text) or Line(file.name, 0, text) for at, text in listed}
        return Function(base64.b64decode(result["functions"][name]), lines, stand_ins)

    return Compiled(
        functions={name: function(name) for name in result["functions"]},
        maps={name: spec for name, spec in specs.items() if name not in (*counters, CORES)},
        counters={name: specs[name] for name in counters},
        core=specs[CORES].value if CORES in specs else Layout([]),
        enums=_enums(source),
    )


def _enum(name: str, members: list[str]) -> str:
    body = "".join(f"{name.upper()}_{member}, " for member in members)
    return f"enum {name} {{ {body}}};\n" if members else ""


def _inline_headers(file: Path, seen: set[str], origins: dict[str, Line]) -> str:
    """bcc rewrites `map.lookup()` in the main file only, so that is given the headers' text.

    `origins` gets the first place of each line.
    """

    def expand(match: re.Match[str]) -> str:
        if match[1] in seen:
            return ""
        seen.add(match[1])
        header = file.parent / match[1]
        return _inline_headers(header if header.exists() else SOURCES / match[1], seen, origins)

    text = file.read_text()
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        origins.setdefault(line, Line(file.name, number, line))
    text = text.replace("#pragma once\n", "")
    return re.sub(r'^#include "(.+)"$', expand, text, flags=re.MULTILINE)


def _enums(source: str) -> Enums:
    enums: Enums = {}
    code = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL)
    for name, body in re.findall(r"\benum (\w+) \{(.*?)\}", code, flags=re.DOTALL):
        value = -1
        for member, given in re.findall(r"(\w+)(?: = (\w+))?,", body):
            value = int(given, 0) if given else value + 1
            enums.setdefault(name, {})[member] = value
    return enums


def _cached(job: str, cache: Path) -> str:
    """A cache that is damaged, full or out of reach only costs the time to compile."""
    digest = hashlib.sha256(job.encode() + Path(bcc_child.__file__).read_bytes()).hexdigest()
    file, result = cache / f"{digest[:32]}.json", None
    try:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        with file.open("a+b") as stream:
            fcntl.flock(stream, fcntl.LOCK_EX)  # of a lab's many daemons, one compiles
            stream.seek(0)
            checksum, _, stored = stream.read().partition(b"\n")
            if checksum == _checksum(stored):
                return stored.decode()
            if checksum or stored:
                aside = shutil.copy(file, f"{file}.damaged")
                log.warning("%s is damaged; compiling again, and keeping it as %s", file, aside)
            result = _run_bcc(job)
            stream.truncate(0)
            stream.write(_checksum(result.encode()) + b"\n" + result.encode())
    except OSError as error:
        log.warning("cannot keep the compiled program in %s: %s", cache, error.strerror)
        with contextlib.suppress(OSError):
            file.unlink()
    return result or _run_bcc(job)


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


def _run_bcc(job: str) -> str:
    child = subprocess.run(
        [sys.executable, "-I", bcc_child.__file__], input=job, capture_output=True, text=True
    )
    if child.returncode == bcc_child.MISSING_BCC:
        raise EldpError(
            "bcc is not installed; install the distribution's package "
            "(apt install python3-bpfcc), not `bcc` from PyPI"
        )
    if "linux/types.h' file not found" in child.stderr:
        raise EldpError("bcc needs the user-space headers; install linux-libc-dev")
    if child.returncode:
        raise EldpError(f"bcc could not compile the data plane:\n{child.stderr[-4000:]}")
    return child.stdout
