"""The tests in this folder mean nothing on a host that has IPv6."""

import socket

import pytest


def test_the_guest_has_no_ipv6():
    with pytest.raises(OSError, match="not supported"):
        socket.socket(socket.AF_INET6)
