"""Given the same seed, tables and frames, today's program does what the released one does.

So an upgrade changes no flow's EL or path. `mended` and `is_stray` have the exceptions.
"""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from eldp.lab.standalone import MAC
from eldp.model.packet import Frame, checksum
from tests.support.datapath import CORES, FECS, fec, path, settings, spread
from tests.support.frames import frame, ip, pair, read_capture
from tests.support.mutation import (
    LABELLED,
    LABELS,
    PENULTIMATE,
    POPPED,
    PUSHED,
    SWAPPED,
    every_section,
    mutated_frames,
)
from tests.support.released import replay_released
from tests.support.replay import replay

ETHERNET = 1
DEFAULT = ["0.0.0.0/0", "::/0"]
PE = "198.19.0.9"
UNEVEN = [
    path(0, 30),
    path(1, 30, "EL", weight=2),
    path(2, *range(30, 35), "EL", weight=3),
    path(3, weight=4),
]
ORDINARY = [fec(spread(30, "EL", 31), LABELLED), fec(UNEVEN, DEFAULT)]
OVER = [
    fec(UNEVEN, PE),
    {"prefix": LABELLED, "over": PE, "service_label": 31},
    {"prefix": DEFAULT, "over": PE, "service_label": 32},
]
NODE = {"exception_rate": 100_000}  # or the clock would decide what is punted
ROUTERS = {
    "ordinary": settings(ORDINARY, LABELS, **NODE),
    "over": settings(OVER, LABELS | {PUSHED: UNEVEN}, **NODE),
    "pipe": settings(OVER, LABELS, ttl="pipe", dscp_to_tc={46: 7, 8: 0}, **NODE),
    "everything": settings(
        [*OVER, fec(spread(30, "EL", 33), DEFAULT, vrf="blue")],
        LABELS | {PUSHED: spread(28, "EL")},
        every_section(),
        erld=32,
        msd=32,
        adaptive=True,
        **NODE,
    ),
}


def mended(data):
    """Whether the payload of a labelled frame is one that is no longer taken for IP.

    The other two mended rules need a full-size frame under an 802.1ad tag, or several paths to
    have been down. Neither occurs here.
    """
    came = Frame.decode(data)
    if not came.stack or len(payload := came.payload) < 20:
        return False
    if payload[0] >> 4 == 4:
        return any(checksum(payload[: 4 * (payload[0] & 15)]))
    ethertypes = ("0800", "86dd", "8100", "88a8", "8847", "8864")
    return payload[0] >> 4 == 6 and payload[12:14].hex() in ethertypes


def is_stray(port, data):
    """Whether it comes to the VRF's port under a tag, or for another's address."""
    came = Frame.decode(data)
    return port == "ce1" and (any(came.vlans[:1]) or came.destination != MAC)


def compare(name, frames):
    """Returns the verdicts and reasons that were seen."""
    some = frames[::4]
    rounds = [("core0", {}, frames), ("ce0", {}, some)]
    if name == "everything":
        served = [
            frame(label, word + data).encode()
            for data in some[::3]
            for label, word in ((101, b""), (103, bytes(4)), (102, b""))
        ]
        served += [frame(100, data[14:]).encode() for data in some]
        rounds += [("core0", {}, served), *((port, {}, some) for port in ("ce1", "ac0", "ac1"))]
    rounds += [
        ("core0", {"core1": {"carrier": False}}, some),
        ("core0", {"core1": {"carrier": True}, "core2": {"vlan": 5, "mtu": 1400}}, some),
        ("core0", {dev: {"carrier": False} for dev in CORES}, some[::4]),
    ]
    job = ROUTERS[name], FECS, rounds
    with ThreadPoolExecutor() as pool:
        released = pool.submit(replay_released, *job)
        results = replay(*job)
    sent = [(port, changes, data) for port, changes, batch in rounds for data in batch]
    for (port, changes, data), old, new in zip(sent, released.result(), results, strict=True):
        if (old[0], new[1]) == ("kernel", ["stray"]) and is_stray(port, data):
            continue
        assert new == old or (port == "core0" and mended(data)), (port, changes, data.hex())
    return {word for verdict, reasons, _ in results for word in (verdict, *reasons)}


@pytest.mark.parametrize("name", ROUTERS)
def test_random_frames(name):
    frames = list(mutated_frames(random.Random(name), 3000))
    frames += [frame(ip(dst=f"198.19.1.{n}", sport=n)).encode() for n in range(200)]
    assert compare(name, frames) >= {"forward", "kernel", "path_down", "too_big", "truncated"}


@pytest.fixture(scope="module")
def captured(captures):
    """Each frame as it is, and its payload at an ingress, a transit router or an egress."""
    rng, frames = random.Random(1), []
    for file in sorted([*captures.glob("ip/*"), *captures.glob("mpls/*")]):
        link_type, records = read_capture(file)
        for data, _ in records:
            if link_type == ETHERNET and len(data) <= 3000:
                came = Frame.decode(data)
                top = rng.choice([POPPED, SWAPPED, PUSHED, PENULTIMATE])
                el = rng.choice([(), pair(rng.getrandbits(20))])
                frames += [MAC + data[6:], frame(top, *el, *came.stack, came.payload).encode()]
    rng.shuffle(frames)
    return frames


@pytest.mark.parametrize("name", ["ordinary", "everything"])
def test_public_captures(name, captured):
    assert compare(name, captured) >= {"forward", "kernel", "path_down"}
