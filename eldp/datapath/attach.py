"""The calls that put the TC program on a device: as a filter, or with tcx, ahead of all filters."""

import ctypes
import errno

from eldp.datapath.libbpf import Program, call, options

HANDLE = 6790
"""Of eldp's filter, whatever its priority."""

_TC_INGRESS, _TC_EGRESS, _TC_REPLACE = 1, 2, 1
_TCX_INGRESS, _TCX_REPLACE, _TCX_FIRST, _TCX_MOST = 46, 1 << 2, 1 << 3, 64


def add_clsact(ifindex: int) -> bool:
    """False if the device has a qdisc for ingress filters already."""
    try:
        call("bpf_tc_hook_create", options("iiI", ifindex, _TC_INGRESS, 0))
    except FileExistsError:
        return False
    return True


def remove_clsact(ifindex: int) -> None:
    call("bpf_tc_hook_destroy", options("iiI", ifindex, _TC_INGRESS | _TC_EGRESS, 0))


def set_filter(ifindex: int, priority: int, program: Program) -> None:
    """Adds it, or replaces its program."""
    place = options("iIIII", program.fd, _TC_REPLACE, 0, HANDLE, priority)
    call("bpf_tc_attach", options("iiI", ifindex, _TC_INGRESS, 0), place)


def remove_filter(ifindex: int, priority: int) -> None:
    place = options("iIIII", 0, 0, 0, HANDLE, priority)
    call("bpf_tc_detach", options("iiI", ifindex, _TC_INGRESS, 0), place)


def tcx_programs(ifindex: int) -> list[int]:
    """Their ids, in the order in which they run. Linux has tcx since 6.6."""
    ids, count = (ctypes.c_uint * _TCX_MOST)(), ctypes.c_uint(_TCX_MOST)
    try:
        call("bpf_prog_query", ifindex, _TCX_INGRESS, 0, None, ids, ctypes.byref(count))
    except OSError as error:
        if error.errno in (errno.EINVAL, errno.ENODEV):
            return []
        raise
    return list(ids[: count.value])


def set_tcx(ifindex: int, program: Program, old: Program | None) -> None:
    """In the place of `old`, or else first."""
    place = options("Ii", _TCX_REPLACE, old.fd) if old else options("Ii", _TCX_FIRST, 0)
    call("bpf_prog_attach_opts", program.fd, ifindex, _TCX_INGRESS, place)


def remove_tcx(ifindex: int, program: Program) -> None:
    call("bpf_prog_detach2", program.fd, ifindex, _TCX_INGRESS)
