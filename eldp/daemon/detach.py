"""Stops forwarding, and removes all that eldp added to the host."""

import contextlib
import time

from eldp.control import Unreachable, request
from eldp.daemon.services import every_service
from eldp.datapath.libbpf import require_privilege
from eldp.datapath.manifest import Manifest, this_namespace
from eldp.errors import EldpError
from eldp.features.offloads.changes import restore_offloads
from eldp.kernel.watch import read_links
from eldp.router.attachments import Attachments
from eldp.state import Locked, State
from eldp.steps import finish

_PATIENCE = 120


def detach(state: State) -> int:
    """Ends the daemon, if one runs. Returns how many devices had the program."""
    require_privilege()
    there = state.load("namespace", this_namespace())
    if there != this_namespace() and any(Manifest.loaded(state.name, there)):
        raise EldpError(
            f"the eldp of {state.folder} is in another network namespace; run this there"
        )
    _take_over(state)
    attachments = Attachments(state, read_links())
    attachments.find()
    count = len(attachments.modes)
    for service in every_service():
        service.clean_up(state)
    finish(attachments.keep_only(()))
    restore_offloads(state)
    state.erase()
    return count


def _take_over(state: State) -> None:
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return state.lock()
        except Locked:
            if time.monotonic() > deadline:
                raise EldpError(f"the daemon of {state.folder} does not stop") from None
        with contextlib.suppress(Unreachable):  # it is just starting, or already stopping
            request(state.folder, "stop")
        time.sleep(0.05)
