"""Labs that outlive the command that built them."""

import json
import os
import re
import sys
from pathlib import Path
from typing import NoReturn

from eldp.config.reader import suggest
from eldp.errors import ConfigError, EldpError
from eldp.lab.lab import Lab
from eldp.lab.ledger import Ledger
from eldp.lab.router import Router

_NODES = "nodes.json"


def lab_name(word: str) -> str:
    """It names a folder and namespaces."""
    if not re.fullmatch(r"\w{1,32}", word, re.ASCII):
        raise ConfigError(f'--name "{word}": use at most 32 letters, digits and underscores')
    return word


def keep(lab: Lab) -> None:
    namespaces = {name: node.netns for name, node in lab.nodes.items()}
    (lab.ledger.folder / _NODES).write_text(json.dumps(namespaces))
    lab.ledger.keep()


def remove(name: str) -> bool:
    """False if there is no such lab."""
    ledger = _ledger(name)
    if kept := ledger.kept:
        ledger.remove()
    return kept


def execute(name: str, node: str, argv: list[str]) -> NoReturn:
    """Becomes `argv`, in that node, where `eldp` speaks to the node's own daemon."""
    ledger = _ledger(name)
    if not ledger.kept:
        raise EldpError(f'no lab "{name}" is up; build one with `eldp lab up`')
    namespaces = json.loads((ledger.folder / _NODES).read_text())
    if node not in namespaces:
        raise ConfigError(f'the lab has no node "{node}"; {suggest(node, namespaces)}')
    router = Router(ledger, node, namespaces[node])
    environment = os.environ | {
        "ELDP_STATE_DIR": str(router.state_dir),
        "ELDP_CONFIG": str(router.config_file),
        "PATH": os.pathsep.join((str(Path(sys.executable).parent), *os.get_exec_path())),
    }
    os.execvpe("ip", router.command(*argv), environment)


def _ledger(name: str) -> Ledger:
    if os.geteuid() != 0:
        raise EldpError("a lab is made of network namespaces, which need root; try sudo")
    return Ledger(lab_name(name))
