"""Puts the programs on devices and takes them off, never touching anyone else's."""

import contextlib
import errno
import logging
import struct

from eldp.datapath import libbpf
from eldp.datapath.libbpf import Program, call, options
from eldp.datapath.manifest import Manifest
from eldp.errors import EldpError

log = logging.getLogger(__name__)

_TC_INGRESS, _TC_EGRESS, _TC_REPLACE = 1, 2, 1
_TC_HANDLE = _TC_PRIORITY = 6790


def own_program(ifindex: int, name: str, state_dir: str) -> tuple[str, Manifest] | None:
    """The mode and manifest of the program on a device. Raises if it is someone else's."""
    if (attached := libbpf.attached_xdp(ifindex)) is None:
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


def attach_xdp(ifindex: int, name: str, program: Program, xdp_mode: str, state_dir: str) -> str:
    """Attaches, or replaces atomically. `xdp_mode` is a mode or "auto". Returns the mode."""
    try:
        if current := own_program(ifindex, name, state_dir):
            mode, manifest = current
            if xdp_mode in (mode, "auto"):
                if manifest.program.id != program.id:
                    libbpf.set_xdp(ifindex, mode, program, manifest.program)
                return mode
            libbpf.set_xdp(ifindex, mode, None, manifest.program)
        if xdp_mode != "generic":
            try:
                libbpf.set_xdp(ifindex, "native", program, None)
                return "native"
            except OSError as error:
                if xdp_mode == "native" or error.errno in (errno.EBUSY, errno.EEXIST, errno.ENODEV):
                    raise
                log.warning("%s: no native XDP (%s); using generic mode", name, error.strerror)
        libbpf.set_xdp(ifindex, "generic", program, None)
    except OSError as error:
        raise refusal(name, error) from None
    return "generic"


def refusal(name: str, error: OSError) -> EldpError:
    return EldpError(f"{name}: cannot attach the XDP program: {error.strerror}")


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


def detach_xdp(ifindex: int, state_dir: str) -> None:
    try:
        if current := own_program_if_any(ifindex, state_dir):
            libbpf.set_xdp(ifindex, current[0], None, current[1].program)
    except OSError as error:
        if error.errno not in (errno.ENODEV, errno.EEXIST):
            raise


def attach_tc(ifindex: int, program: Program) -> bool:
    """Attaches or replaces the TC ingress program. Returns whether it added the clsact qdisc."""
    hook = options("iiI", ifindex, _TC_INGRESS, 0)
    try:
        created = call("bpf_tc_hook_create", hook) == 0
    except FileExistsError:
        created = False
    call(
        "bpf_tc_attach",
        hook,
        options("iIIII", program.fd, _TC_REPLACE, 0, _TC_HANDLE, _TC_PRIORITY),
    )
    return created


def attached_tc(ifindex: int) -> int | None:
    """The id of the program in eldp's place."""
    query = options("iIIII", 0, 0, 0, _TC_HANDLE, _TC_PRIORITY)
    try:
        call("bpf_tc_query", options("iiI", ifindex, _TC_INGRESS, 0), query)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EINVAL, errno.ENODEV):
            raise
        return None
    return int(struct.unpack_from("NiII", query.raw)[3])


def detach_tc(ifindex: int) -> None:
    with contextlib.suppress(OSError):
        hook = options("iiI", ifindex, _TC_INGRESS, 0)
        call("bpf_tc_detach", hook, options("iIIII", 0, 0, 0, _TC_HANDLE, _TC_PRIORITY))


def remove_clsact(ifindex: int) -> None:
    with contextlib.suppress(OSError):
        call("bpf_tc_hook_destroy", options("iiI", ifindex, _TC_INGRESS | _TC_EGRESS, 0))
