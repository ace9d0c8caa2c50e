"""Each choice of constants is another program, which the verifier may see differently."""

import pytest

from tests.support.datapath import Box, fec, spread
from tests.support.frames import frame, ip, pair


@pytest.mark.parametrize(
    ("node", "slicing"),
    [
        ({"erld": 1, "msd": 1, "elc": False}, {}),
        ({"erld": 7, "msd": 5, "ttl": "pipe", "adaptive": True}, {"mark_bit": 3}),
        ({"erld": 32, "msd": 2, "hash_payload": False}, {"sample_bit": 0}),
        ({"erld": 4, "msd": 32}, {"slid_bits": 8, "spi_bit": 7}),
    ],
)
def test_it_loads_and_forwards(node, slicing):
    router = Box([fec(spread(30))], {16: spread(17)}, {"slicing": slicing}, **node)
    assert router.out(frame(ip())).labels == [30]
    assert router.out(frame(16, *pair(99), ip(6))).labels == [17, 7, 99]
