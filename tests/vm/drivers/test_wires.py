"""The guest's NICs are what the other tests take them for."""

import os
import re

import pytest

from eldp.lab.traffic import tcp_transfer


@pytest.mark.parametrize(
    ("model", "question", "answer"),
    [
        ("virtio", "-k", r"rx-gro-hw: on\n"),
        ("multiqueue", "-l", r"(?s)Combined:\s+4.*Combined:\s+2"),
        ("intel", "-k", r"rx-vlan-offload: on\n"),
        ("fixed-offloads", "-k", r"rx-gro-hw: on \[fixed\]"),
    ],
)
def test_a_wire_carries_tcp(module_lab, nics, model, question, answer):
    a, b = (module_lab.host(f"{model}-{side}") for side in "ab")
    near, _ = nics.link(module_lab, a, b, model)
    assert re.search(answer, a.run("ethtool", question, near.dev).stdout)
    tcp_transfer(b, a, near.address, 1 << 17)


def test_the_guest_has_two_cores():
    assert os.cpu_count() == 2
