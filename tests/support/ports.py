"""A transit router whose ports are put to the test, one link and one label for each."""

from eldp.datapath import libbpf
from eldp.datapath.libbpf import Program
from eldp.lab import wait_for
from tests.support.frames import frame, ip
from tests.support.networks import drops


class Star:
    """Frames come in from the far end of one link, and their label names the link to leave on."""

    def __init__(self, lab):
        self.router, self.others = lab.router("r"), lab.host("others")
        self.links = {}
        self._lab = lab

    def link(self, name, make=None, **options):
        make = make or self._lab.link
        self.links[name] = make(self.router, self.others, names=(name, name), **options)

    def settings(self, shaped=(), **node):
        labels = [
            {"in": label, "paths": {"via": far.address, "mac": far.mac.hex(":"), "labels": [99]}}
            for label, (_, far) in enumerate(self.links.values(), 100)
        ]
        rates = dict.fromkeys(shaped, "1gbit")
        slices = {"slicing": {"slid_bits": 4}, "slice": {"id": 1, "rate": rates}} if shaped else {}
        return {"node": {"core": list(self.links), **node}, "label": labels, **slices}

    def send(self, source, target, count=10, size=100):
        near, far = self.links[source]
        label = 100 + list(self.links).index(target)
        sent = frame(label, ip(size=size), destination=near.mac, source=far.mac).encode()
        self.others.inject(source, *[sent] * count)

    def carries(self, source, target, count=10, size=100):
        """Waits until all have arrived, whole and from the right address."""
        near, far = self.links[target]
        with far.capture() as capture:
            self.send(source, target, count, size)
            wait_for(lambda: len(capture.labelled()) == count, f"the frames on {target}", 10)
            found = {(one.source, tuple(one.labels), one.payload) for one in capture.labelled()}
        return found == {(near.mac, (99,), ip(size=size))}

    def shown(self, name, field="mode"):
        rows = self.router.show("status")["interfaces"]
        return next(row[field] for row in rows if row["name"] == name)

    def notices(self, name):
        rows = self.router.show("status")["notices"]
        return " ".join(row["text"] for row in rows if row["subject"] == name)

    def dropped(self, reason):
        return drops(self.router).get(reason, 0)

    def tc(self, line):
        return self.router.run("tc", *line.split()).stdout

    def add_filter(self, name, priority):
        """It takes every frame, as a policer does that the frame conforms to."""
        self.tc(f"filter add dev {name} ingress pref {priority} u32 match u32 0 0 flowid 1:1")


def stranger(kind=libbpf.PROGRAM_XDP):
    """A program that returns 2: XDP_PASS, or TC_ACT_SHOT."""
    return Program.load(kind, "stranger", bytes.fromhex("b700000002000000 9500000000000000"))
