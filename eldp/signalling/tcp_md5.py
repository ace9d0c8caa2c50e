"""TCP MD5 signatures (RFC 2385) on a Linux socket."""

import errno
import socket
import struct

from eldp.config.secret import Secret
from eldp.kernel.limits import OPTION_MEMORY, more_option_memory
from eldp.model.prefix import Prefix

MAX_KEY_SIZE = 80

_TCP_MD5SIG_EXT, _FLAG_PREFIX = 32, 1
_REQUEST = struct.Struct(f"=H126sBBH4x{MAX_KEY_SIZE}s")  # struct tcp_md5sig


def set_key(tcp: socket.socket, peers: Prefix, key: Secret) -> None:
    """Signs all segments to `peers` and accepts no others from them; the longest match counts.

    Call it before `connect` or `listen`. Accepted connections inherit their key.
    """
    before_address = bytes(2 if peers.version == 4 else 6)  # the port; IPv6's flow information
    secret = key.reveal()
    request = _REQUEST.pack(
        tcp.family, before_address + peers.packed, _FLAG_PREFIX, peers.length, len(secret), secret
    )
    try:
        tcp.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, request)
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        _set_with_more_memory(tcp, request)


def _set_with_more_memory(tcp: socket.socket, request: bytes) -> None:
    """Before Linux 6.8, a socket has room for about 150 keys."""
    try:
        with more_option_memory():
            tcp.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, request)
    except PermissionError:
        raise
    except OSError:  # such a kernel has the setting only in the first namespace
        remedy = f"run `sysctl -w net.core.optmem_max={OPTION_MEMORY}` on the host"
        raise OSError(errno.ENOMEM, f"no room for so many passwords; {remedy}") from None
