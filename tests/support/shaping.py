"""A link shared by slices, loaded with iperf3. The tests and the benchmark both measure it."""

import contextlib
import re
import time

from eldp.lab import wait_for
from tests.support.networks import Iperf, Line

LINK, CAPPED, GUARANTEED = 20e6, 4e6, 12e6
_PAYLOAD, _FRAME = 1400, 1400 + 8 + 20 + 12 + 14
_HOOK = "type filter hook input priority 0"
UNSLICED, IN_CAPPED, IN_CAPPED_URGENT, IN_GUARANTEED = 0, 8, 40, 16
"""DSCPs."""


class SharedLink(Line):
    """The middle router shapes: it knows the slices only by the ELs."""

    def __init__(self, lab):
        super().__init__(lab, [1, 1])
        self.with_lsps()
        self.shaper, self.dev = self.routers[1], self.hops[1][0][0].dev
        self.settings[self.first] |= {
            "slicing": {"slid_bits": 4},
            "slice": [
                {"id": 1, "match": {"dscp": [IN_CAPPED, IN_CAPPED_URGENT]}},
                {"id": 2, "match": {"dscp": IN_GUARANTEED}},
            ],
        }
        self.settings[self.shaper] |= {
            "slicing": {"slid_bits": 4, "link_rate": {self.dev: f"{LINK:.0f}bit"}},
            "slice": [
                {"id": 1, "name": "capped", "rate": {self.dev: f"{CAPPED:.0f}bit"}},
                {
                    "id": 2,
                    "name": "guaranteed",
                    "rate": {self.dev: f"{GUARANTEED:.0f}bit"},
                    "ceil": {self.dev: f"{LINK:.0f}bit"},
                },
            ],
        }
        self._port = 5200

    def rates(self, *dscps, seconds=3):
        """Floods the link with each DSCP at once. Returns what arrives, in bits a second of frames.

        Name unsliced traffic last: each iperf3 sets itself up over the unsliced queue.
        """
        ports = range(self._port, self._port + len(dscps))
        self._port = ports.stop
        rules = "".join(f"udp dport {port} counter; " for port in ports)
        self.h2.run("nft", f"table ip t {{ chain c {{ {_HOOK}; {rules}}}; }}")
        with contextlib.ExitStack() as stack:
            stack.callback(self.h2.run, "nft", "delete table ip t")
            for n, (port, dscp) in enumerate(zip(ports, dscps, strict=True)):
                flood = "--udp", "--bitrate", int(1.5 * LINK), "--length", _PAYLOAD, "--dscp", dscp
                run = Iperf(self.h1, self.h2, self.sink.address, *flood, "--time", 100, port=port)
                stack.callback(run.end)
                wait_for(lambda: self._arrived()[1][n] > 100, "the flood")  # noqa: B023
            started, before = self._arrived()
            wait_for(lambda: time.monotonic() > started + seconds)
            ended, after = self._arrived()
        return [
            (b - a) * 8 * _FRAME / (ended - started) for a, b in zip(before, after, strict=True)
        ]

    def _arrived(self):
        listed = self.h2.run("nft", "list table ip t").stdout
        return time.monotonic(), [int(count) for count in re.findall(r"packets (\d+)", listed)]
