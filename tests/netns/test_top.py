"""`eldp top` against a router that is forwarding."""

import json
import os
import pty
import select
import termios

import pytest

from eldp.lab import wait_for
from tests.support.operations import Fork, repeating


def test_top_shows_rates_and_shares_and_outlasts_a_restart(lab):
    fork = Fork(lab)
    router = fork.ingress
    absent = router.eldp("top", check=False)
    assert (absent.returncode, "no daemon answers" in absent.stderr) == (1, True)
    fork.start(fork.settings(weights=(1, 3)))

    with fork.flows() as traffic, repeating(traffic, range(2000), size=100):

        def well_sampled():
            rates = json.loads(router.eldp("top", "--json").stdout)
            counted = sum(row["packets_per_second"] for row in rates["paths"]) * rates["seconds"]
            return counted > 300 and rates["paths"]

        paths = wait_for(well_sampled)
        assert [row["share"] for row in paths] == pytest.approx([0.25, 0.75], abs=0.12)
        for row in paths:  # UDP, IP, three labels and Ethernet
            size = row["bits_per_second"] / row["packets_per_second"] / 8
            assert size == pytest.approx(100 + 8 + 20 + 12 + 14, rel=0.05)
        table = router.eldp("top", "-i", 0.1).stdout
        assert all(str(far.address) in table for _, far in fork.links)

    keyboard, terminal = pty.openpty()
    modes = termios.tcgetattr(terminal)
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "24"}
    command = router.eldp_command("top", "-i", 0.2)
    top = router.spawn(*command, stdin=terminal, stdout=terminal, env=environment)

    def read():
        return os.read(keyboard, 1 << 16) if select.select([keyboard], [], [], 0)[0] else b""

    wait_for(lambda: b"16002/EL" in read(), "the paths")
    router.stop()
    wait_for(lambda: b"no daemon answers" in read(), "the notice")
    router.start()
    wait_for(lambda: b"16002/EL" in read(), "the paths again")
    os.write(keyboard, b"q")
    wait_for(lambda: not read() and top.poll() is not None, "top to quit")
    assert (top.returncode, termios.tcgetattr(terminal)) == (0, modes)
    os.close(keyboard)
    os.close(terminal)
