"""A link shared by slices, loaded with iperf3. The tests and the benchmark both measure it."""

from tests.support.networks import Iperf, Line

LINK, CAPPED, GUARANTEED = 20e6, 4e6, 12e6
_PAYLOAD, _FRAME = 1400, 1400 + 8 + 20 + 12 + 14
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
        """Floods the link with each DSCP at once. Returns what got through, in bits a second of
        frames, over the seconds in the middle.
        """
        runs = []
        for dscp in dscps:
            self._port += 1
            options = ("--udp", "--bitrate", int(1.5 * LINK), "--length", _PAYLOAD, "--dscp", dscp)
            timing = ("--time", seconds + 2)
            runs.append(
                Iperf(
                    self.h1,
                    self.h2,
                    self.sink.address,
                    *options,
                    *timing,
                    port=self._port,
                    start=False,
                )
            )
        for run in runs:
            run.start()
        middles = [run.intervals()[1 : seconds + 1] for run in runs]
        return [
            sum(part["bytes"] for part in middle)
            / sum(part["seconds"] for part in middle)
            * 8
            * _FRAME
            / _PAYLOAD
            for middle in middles
        ]
