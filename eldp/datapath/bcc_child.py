"""Runs bcc, in a process of its own: the compiler takes 120 MB that the daemon should not keep.

Reads `{"source", "flags"}` on standard input, and prints the instructions and the maps' layouts.
"""

import base64
import ctypes
import importlib.util
import json
import os
import platform
import re
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

MISSING_BCC = 3
SYSTEM_PACKAGES = (
    "/usr/lib/python3/dist-packages",
    *map(str, Path("/usr/lib").glob("python3*/site-packages")),
)

# bcc insists on kernel headers, though XDP needs none. These are all that its own helpers.h wants.
_STAND_INS = {
    "linux/kconfig.h": """
        #define CONFIG_BPF_SYSCALL 1
        #define NULL ((void *)0)
        #define true 1
        #define false 0
        #include <linux/types.h>
        typedef __u8 u8; typedef __u16 u16; typedef __u32 u32; typedef __u64 u64;
        typedef __s8 s8; typedef __s16 s16; typedef __s32 s32; typedef __s64 s64;
        typedef _Bool bool; typedef unsigned long size_t, uintptr_t;
    """,
    "asm/page.h": "#define PAGE_SIZE 4096",
    "linux/log2.h": "",
    "uapi/linux/bpf.h": "",
    "uapi/linux/if_ether.h": "",
    "uapi/linux/if_packet.h": "",
    "uapi/linux/ptrace.h": "",
}


def import_bcc() -> Any:
    """The distribution's bcc, which is pure Python, even from a venv that does not see it."""
    for folder in os.environ.get("ELDP_BCC_PATH", ":".join(SYSTEM_PACKAGES)).split(":"):
        package = Path(folder, "bcc", "__init__.py")
        spec = package.exists() and importlib.util.spec_from_file_location("bcc", package)
        if spec and spec.loader:
            sys.modules["bcc"] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    raise ImportError("no bcc package")


def compile_source(bcc: Any, source: str, flags: list[str]) -> dict[str, Any]:
    triplet = sysconfig.get_config_var("MULTIARCH") or f"{platform.machine()}-linux-gnu"
    with tempfile.TemporaryDirectory() as folder:
        for name, text in _STAND_INS.items():
            header = Path(folder, "include", name)
            header.parent.mkdir(parents=True, exist_ok=True)
            header.write_text(text + "\n")
        os.environ["BCC_KERNEL_SOURCE"] = folder
        includes = ["-I/usr/include", f"-I/usr/include/{triplet}"]
        flags = ["-fno-strict-aliasing", *flags, *includes]
        with Path(folder, "listing").open("w+") as listing:
            compiled = _with_stderr(listing, lambda: bcc.BPF(text=source, cflags=flags, debug=8))
            lines = _source_lines(listing)
    lib, module = bcc.libbcc.lib, compiled.module
    lib.bpf_table_name.restype = ctypes.c_char_p
    lib.bpf_num_tables.restype = ctypes.c_size_t
    handle = ctypes.c_void_p(module)
    maps = {}
    for number in range(lib.bpf_num_tables(handle)):
        name = lib.bpf_table_name(handle, ctypes.c_size_t(number))
        maps[name.decode()] = {
            "fd": lib.bpf_table_fd(module, name),
            "type": lib.bpf_table_type_id(module, number),
            "entries": lib.bpf_table_max_entries_id(module, number),
            "flags": lib.bpf_table_flags_id(module, number),
            "key": json.loads(lib.bpf_table_key_desc(module, name) or "null"),
            "value": json.loads(lib.bpf_table_leaf_desc(module, name) or "null"),
        }
    names = (lib.bpf_function_name(module, n) for n in range(lib.bpf_num_functions(module)))
    functions = {n.decode(): base64.b64encode(compiled.dump_func(n)).decode() for n in names}
    return {"maps": maps, "functions": functions, "lines": lines}


def _with_stderr(file: TextIO, run: Callable[[], Any]) -> Any:
    """What is written there is passed on only if `run` fails."""
    stderr = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        return run()
    except Exception:
        os.write(stderr, Path(file.name).read_bytes())
        raise
    finally:
        os.dup2(stderr, 2)
        file.seek(0)


def _source_lines(listing: TextIO) -> dict[str, list[tuple[int, str]]]:
    """For each function, the instructions at which a line of C begins."""
    lines: dict[str, list[tuple[int, str]]] = {}
    current, text = list[tuple[int, str]](), ""
    for row in listing:
        if found := re.match(r"Disassembly of (?:function |section .bpf.fn.)(\w+)", row):
            current = lines[found[1]] = []
        elif found := re.fullmatch(r"; (.*) // Line *\d+\n", row):
            text = found[1].strip()
        elif text and (found := re.match(r" *(\d+):", row)):
            current.append((int(found[1]), text))
            text = ""
    return lines


def main() -> None:
    try:
        bcc = import_bcc()
    except (ImportError, OSError):
        sys.exit(MISSING_BCC)
    job = json.load(sys.stdin)
    json.dump(compile_source(bcc, job["source"], job["flags"]), sys.stdout)


if __name__ == "__main__":
    main()
