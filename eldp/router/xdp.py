"""Puts the XDP program on one device and takes it off, never touching anyone else's."""

import errno
from typing import NamedTuple

from eldp.datapath.libbpf import Program
from eldp.datapath.manifest import Manifest
from eldp.errors import EldpError
from eldp.kernel import programs
from eldp.kernel.devices import why_xdp_would_not_run
from eldp.kernel.programs import Swap
from eldp.model.host import Link

NO_DRIVER_SUPPORT = "Underlying driver does not support XDP in native mode"
"""The kernel's words for the one refusal that no setting mends."""


class Attached(NamedTuple):
    mode: str
    refusal: str | None = None
    """Why it is not native, if that has just been tried."""


def own_program(ifindex: int, name: str, state_dir: str) -> tuple[str, Manifest] | None:
    """The mode and manifest of the program on a device. Raises if it is someone else's."""
    if (attached := programs.attached_xdp(ifindex)) is None:
        return None
    mode, program_id = attached
    program = Program.open(program_id)
    manifest = Manifest.of(program)
    if manifest is None:
        flag = {"native": "xdpdrv", "generic": "xdpgeneric", "offload": "xdpoffload"}[mode]
        raise EldpError(
            f'{name} already runs the XDP program "{program.name}" (id {program_id}), which eldp '
            f"does not replace; remove it with `ip link set {name} {flag} off`"
        )
    if manifest.state_dir != state_dir:
        raise EldpError(
            f"{name} already runs the XDP program of the eldp in {manifest.state_dir}; "
            f"remove it with `eldp --state-dir {manifest.state_dir} detach`"
        )
    return mode, manifest


def own_program_if_any(ifindex: int, state_dir: str) -> tuple[str, Manifest] | None:
    """Like `own_program`, but None for someone else's program or a device that is gone."""
    try:
        return own_program(ifindex, "", state_dir)
    except EldpError:
        return None
    except OSError as error:
        if error.errno in (errno.ENODEV, errno.ENOENT):
            return None
        raise


def attach(device: Link, program: Program, mode: str, state_dir: str) -> Attached:
    """`mode` may be "auto". In the mode that the device has, the change is atomic."""
    reason = None if mode == "generic" else why_xdp_would_not_run(device)
    if reason and mode == "native":
        raise refusal(device.name, reason)
    first = "generic" if reason or mode == "generic" else "native"
    try:
        current = own_program(device.index, device.name, state_dir)
        if current and current[0] == first:
            replace(device.index, first, current[1].program, program)
            return Attached(first, reason)
        leaving = [Swap(current[0], current[1].program.fd, None)] if current else []
        # A device cannot have both modes, so it goes without for as short a time as can be.
        coming = [Swap(first, None, program.fd)]
        if first == "native" and (current or mode == "auto"):
            coming.append(Swap("generic", None, program.fd))  # fails if the first did not
        errors = programs.swap_xdp(device.index, *leaving, *coming)[len(leaving) :]
    except OSError as error:
        raise refusal(device.name, error.strerror) from None
    if not errors[0]:
        return Attached(first, reason)
    if mode == "native" or errors[-1]:
        raise refusal(device.name, errors[0].strerror)
    return Attached("generic", errors[0].strerror)


def replace(ifindex: int, mode: str, old: Program, new: Program | None) -> None:
    """Raises EEXIST unless `old` is what the device runs."""
    if new is None or new.id != old.id:
        (error,) = programs.swap_xdp(ifindex, Swap(mode, old.fd, new.fd if new else None))
        if error:
            raise error


def detach(ifindex: int, state_dir: str) -> None:
    try:
        if current := own_program_if_any(ifindex, state_dir):
            replace(ifindex, current[0], current[1].program, None)
    except OSError as error:
        if error.errno not in (errno.ENODEV, errno.EEXIST):
            raise


def refusal(name: str, reason: str | None) -> EldpError:
    return EldpError(f"{name}: cannot attach the XDP program: {reason}")
