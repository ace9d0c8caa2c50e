"""Gives frames to a standalone router, and tells what became of each.

It also runs as a script on the released eldp, so it uses only what both versions have.
"""

import pickle
import sys
from ipaddress import ip_address

from eldp.datapath.punts import PuntReader
from eldp.lab.standalone import Standalone
from eldp.model.prefix import Prefix
from eldp.model.route import Action, Path, Route, Source
from eldp.rib.rib import Update

NOTE_REPLICATE = 0xEB
"""Starts the source address of a frame that the TC program is to copy; see bpf/queue.h."""


def replay(settings, plain_prefixes, rounds):
    """A round is a port, changes to next hops by their device, and frames.

    A frame's result is its verdict, the counters of drops and punts that moved, and its bytes.
    Those of a forwarded frame start with its next hop's address, and so show the path.
    """
    router = Standalone(settings)
    plain = Route((Path(ip_address("198.18.200.2"), "ce0"),), Action.PLAIN)
    router.announce(Source.IP, Update(dict.fromkeys(map(Prefix.parse, plain_prefixes), plain)))
    set_rewrite = getattr(router, "set_rewrite", None) or router.set_wire

    def counts():
        return router.dataplane.verdicts("DROP") | router.dataplane.verdicts("PUNT")

    results, before = [], counts()
    punts = PuntReader(router.dataplane.store)
    for port, changes, frames in rounds:
        router.receive_on(port)
        for dev, fields in changes.items():
            set_rewrite(dev, **fields)
        for data in frames:
            verdict, out = router.run(data)
            punts.read()  # or a full ring would decide what is punted
            now = before if verdict == "forward" else counts()
            if verdict == "kernel" and out[6] == NOTE_REPLICATE:
                out = out[:7] + out[10:]  # the branches' place in a map is each version's own
            reasons = [name for name in now if now[name] != before[name]]
            results.append((verdict, reasons, None if verdict == "drop" else out))
            before = now
    punts.close()
    return results


if __name__ == "__main__":
    pickle.dump(replay(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
