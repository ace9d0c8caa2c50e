"""Traffic through a signalled network under seeded link flaps, reloads, kills and failures.

`make soak` runs this for ten minutes, and `make test` for one round.
ELDP_SOAK_SEED chooses another course of events.

          +-- p1 == a LAN ==+== pe2 -- by_sr, by_ldp
    h -- pe1  |             |
          +-- p2            +== pe3 -- incapable      (pe3 has elc = false)

p2 has a link to each of pe2 and pe3. That to pe3 is dear, so pe1 has one path there, and a backup
with a repair list. Every adjacency has BFD, which alone can tell that a port of the LAN has failed.
"""

import os
import random
import re
import signal
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.lab.traffic import Flows
from eldp.model.packet import UDP
from eldp.signalling.isis.tilfa.protection import ON_DETOUR
from tests.support import faults
from tests.support.bridge import bridged
from tests.support.isis import loopback, settings
from tests.support.liveness import stopped
from tests.support.lsp_network import stacks, subnet
from tests.support.networks import drops

SECONDS = float(os.environ.get("ELDP_SOAK_SECONDS", "1"))
SEED = int(os.environ.get("ELDP_SOAK_SEED", "1"))
FLOWS, RATE = 50, 500


class Network:
    def __init__(self, lab):
        self.routers = [lab.router(name) for name in ("pe1", "p1", "p2", "pe2", "pe3")]
        pe1, p1, p2, pe2, pe3 = self.routers
        self.mortal = [pe1, p1, pe3]
        """The others live throughout, so that a leak would show."""
        wired = (pe1, p1), (pe1, p2), (pe2, p2), (pe3, p2), (p1, p2)
        self.links = [lab.link(*ends) for ends in wired]
        self.lan = bridged(lab, pe2, pe3, p1)
        metrics = dict.fromkeys(self.links[3], 20) | dict.fromkeys(self.links[4], 5)
        self.down = ()
        """The ends of the link that has failed, or the one port of the LAN."""
        homes = {"h": pe1, "by_sr": pe2, "by_ldp": pe2, "incapable": pe3}
        edges = [lab.link(lab.host(name), router) for name, router in homes.items()]
        self.hosts = h, by_sr, by_ldp, incapable = [host for host, _ in edges]
        for host, port in edges:
            host.node.ip(f"route add default via {port.address}")
        self.settings = {}
        for number, router in enumerate(self.routers, 1):
            core = [end for link in (*self.links, self.lan) for end in link if end.node is router]
            edge = [port.dev for _, port in edges if port.node is router]
            faults.make_fallible(router)
            router.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
            node = {"edge": edge, "elc": router is not pe3}
            self.settings[router] = settings(
                router, number, core, node=node, passive=edge, overload=bool(edge), bfd=True
            )
            self.settings[router]["isis"]["interfaces"] = [
                {"name": end.dev, "metric": metrics.get(end, 10)}
                | {"network": "broadcast" if end in self.lan else "point-to-point"}
                for end in core
            ]
            self.settings[router]["bfd"] = {"interval_ms": 500, "multiplier": 9}
            self.settings[router]["ldp"] = {
                "interfaces": [end.dev for end in core],
                "fecs": subnet(by_ldp),
                "hello_hold_time": 3,
            }
        self.settings[pe1]["fec"] = [
            {"prefix": subnet(by_sr), "over": loopback(4)},
            {"prefix": subnet(incapable), "over": loopback(5)},
        ]
        self.settings[pe2]["fec"] = [{"prefix": subnet(h), "over": loopback(1)}]
        self.pairs = [(h, by_sr), (h, by_ldp), (h, incapable), (by_sr, h)]
        self._homes = {host: port.node for host, port in edges}
        self._lab = lab

    def start(self):
        self._lab.start(self.settings)
        self.converge()

    def converge(self):
        """Until each ingress has every path that is left, with a pair where the egress can."""

        def converged():
            for source, sink in self.pairs:
                ends = self._homes[source], self._homes[sink]
                found = stacks(ends[0], subnet(sink))
                cut = any(end.node in ends for end in self.down)
                if len(found) != (1 if cut or ends[1].name == "pe3" else 2):
                    return False
                if any(("EL" in stack) == (ends[1].name == "pe3") for stack in found):
                    return False
            neighbors = [row for router in self.routers for row in router.show("neighbors")]
            # An adjacency that has come back carries no routes until its BFD is seen to be up.
            sessions = Counter(
                row["state"] for row in neighbors if "BFD" not in str(row.get("note"))
            )
            members = sum(end not in self.down for end in self.lan)
            wanted = 2 * sum(link != self.down for link in self.links) + members * (members - 1)
            labels = [row for router in self.routers for row in router.show("labels")]
            return sessions["up"] == wanted <= sessions["operational"] and all(
                map(is_final, labels)
            )

        wait_for(converged, "the network to converge", 120)

    def cut(self, rng):
        self.down = rng.choice(self.links)
        wait_for(lambda: all(map(is_protected, self.down)), "backups at both ends")
        with ExitStack() as stack:
            for end in self.down:  # so nothing but backups and equal-cost paths can help
                stack.enter_context(stopped(end.node.daemon.pid))
            self.down[0].node.ip(f"link set {self.down[0].dev} down")
            for source, sink in self.pairs:
                if sink.node.name != "by_ldp":
                    with Flows(source.node, source.address, sink.node, sink.address) as probe:
                        wait_for(lambda: not probe.send(range(FLOWS), timeout=0.2), "the repair")
        return "link down"

    def silence(self, rng):
        self.down = (rng.choice(self.lan[:2]),)
        switch, port = self.down[0].tap
        switch.ip(f"link set {port} nomaster")
        return "link silent"

    def mend(self, rng):
        (end, *_), self.down = self.down, ()
        if end in self.lan:
            switch, port = end.tap
            switch.ip(f"link set {port} master lan")
        else:
            end.node.ip(f"link set {end.dev} up")
        return "link up"

    def reload(self, rng, router=None, extra=None):
        router = router or rng.choice(self.routers)
        far = loopback(1 if router.name != "pe1" else 4)
        count = rng.randrange(40) if extra is None else extra
        rows = [
            {"prefix": f"198.19.{n + 1}.0/24", "over": far, "service_label": rng.randrange(16, 999)}
            for n in range(count)
        ]
        router.reload(self.settings[router] | {"fec": self.settings[router].get("fec", []) + rows})
        return "reload"

    def kill(self, rng):
        router = rng.choice(self.mortal)
        router.stop(signal.SIGKILL)
        router.start()
        return "kill"

    def failure(self, rng):
        """One kind of system call fails throughout a reload that replaces the program."""
        router, kind = rng.choice(self.mortal), rng.choice(list(faults.CALLS))
        node = self.settings[router]["node"]
        node["exception_rate"] = node.get("exception_rate", 1000) + 1
        faults.fail(router, kind, after=rng.randrange(4))
        try:
            self.reload(rng, router)
        except EldpError as error:
            assert "memory" in str(error)
        faults.recover(router)
        self.reload(rng, router)
        return "failure"

    def kill_liveness(self, rng):
        router = rng.choice(self.routers)
        os.kill(pid := router.show("status")["liveness_pid"], signal.SIGKILL)
        wait_for(lambda: router.show("status")["liveness_pid"] not in (pid, None), "another")
        return "liveness killed"

    def counted_drops(self):
        """By eldp, and by the kernels, which route what has no label yet."""
        counts = sum((Counter(drops(router)) for router in self.routers), Counter())
        for router in self.routers:
            text = router.run("nstat", "-asz", "IpExtInNoRoutes").stdout
            counts["no route in the kernel"] += int(text.split()[-2])
        return +counts

    def footprint(self):
        """Kilobytes, descriptors and map slots."""
        found = {}
        for router in self.routers:
            process = Path(f"/proc/{router.daemon.pid}")
            memory = int(re.search(r"VmRSS:\s*(\d+)", (process / "status").read_text())[1])
            files = descriptors(process)  # first: the daemon closes a request's socket a bit late
            slots = {row["table"]: row["used"] for row in router.show("tables")}
            found[router.name] = memory, files, slots
        return found

    def rest(self, rng):
        """Goes back to the first configuration, with every link up."""
        if self.down:
            self.mend(rng)
        for router in self.routers:
            self.reload(rng, router, extra=0)
        self.converge()


def is_protected(end):
    """Whether each route by this end to an edge router has another way. All links are up."""
    edges = [f"{loopback(number)}/32" for number in (1, 4, 5)]
    routes = [row["paths"] for row in end.node.show("fecs") if row["prefix"] in edges]
    alone = (paths[0] for paths in routes if len(paths) == 1)
    return all("backup" in path for path in alone if path["dev"] == end.dev)


def is_final(label):
    """Whether it is learnt anew, is off its detour, and has had its backup worked out."""
    if label["source"] == "isis" and label["action"] == "forward":
        return label.get("protection", ON_DETOUR) != ON_DETOUR
    return label["source"] != "held"


def course(network, rng):
    """Rounds of every kind of event, until the time is up. One link is down at a time."""
    failures = network.cut, network.silence
    kinds = *failures, network.reload, network.kill, network.failure, network.kill_liveness
    deadline = time.monotonic() + SECONDS
    while time.monotonic() < deadline:
        for kind in rng.sample(kinds, len(kinds)):
            if network.down and kind in failures:
                yield network.mend
            yield kind
    yield network.mend


def descriptors(process):
    """How many there are of each kind."""
    kinds = Counter()
    for file in (process / "fd").iterdir():
        with suppress(FileNotFoundError):
            kinds[re.sub(r"\[\d+\]", "", os.readlink(file))] += 1
    return kinds


class Traffic:
    def __init__(self, network, stack):
        self.streams = [
            stack.enter_context(Flows(a.node, a.address, b.node, b.address))
            for a, b in network.pairs
        ]
        for stream in self.streams:
            wait_for(lambda: not stream.send(range(FLOWS), timeout=1), "a way")  # noqa: B023
        self._judged = [stream.sent for stream in self.streams]

    def lost_since_last_asked(self):
        """Waits until every flow is through again: whatever is older, and missing, is lost."""

        def clear(stream, since):
            newest = stream.sent - FLOWS
            whole = all(n in stream.arrivals for n in range(newest - FLOWS, newest))
            return whole and newest - FLOWS > since and newest

        marks = [stream.sent for stream in self.streams]
        lost = 0
        for n, stream in enumerate(self.streams):
            end = wait_for(lambda: clear(stream, marks[n]), "every flow")  # noqa: B023
            lost += sum(number not in stream.arrivals for number in range(self._judged[n], end))
            self._judged[n] = end
        return lost


def steady_footprint(network):
    """Slots are freed a second or two after their last use, and a request's socket at once."""
    for router in network.routers:  # the tracing program is loaded on demand, and has a descriptor
        router.request("explain", labels=[16])
    seen = []

    def steady():
        seen.append((time.monotonic(), network.footprint()))
        recent = [rows for at, rows in seen if at > seen[-1][0] - 3]
        slots = [[slots for _, _, slots in rows.values()] for rows in recent]
        return len(recent) < len(seen) and slots == slots[:1] * len(slots) and recent

    recent = wait_for(steady, "the tables to settle")
    return {
        name: min((rows[name] for rows in recent), key=lambda row: row[1].total())
        for name in recent[0]
    }


def test_nothing_goes_astray_every_loss_has_a_cause_and_nothing_leaks(lab):
    rng, network = random.Random(SEED), Network(lab)
    network.start()
    for router in network.routers:  # what is allocated once is allocated before the first reading
        network.reload(rng, router, extra=40)
    network.rest(rng)
    events, losses = Counter(), Counter()
    with ExitStack() as stack:
        traffic = Traffic(network, stack)
        watched = [(host, stack.enter_context(host.capture())) for host in network.hosts]
        first, counted = steady_footprint(network), network.counted_drops()
        with ExitStack() as running:
            for stream in traffic.streams:
                running.enter_context(stream.running(FLOWS, rate=RATE, limit=SECONDS + 300))
            for kind in course(network, rng):
                event = kind(rng)
                network.converge()
                lost = traffic.lost_since_last_asked()
                before, counted = counted, network.counted_drops()
                dropped = counted - before
                events[event] += 1
                losses += dropped
                if event in ("link down", "link silent"):  # it takes a moment to notice
                    losses["sent into a link as it failed"] += max(0, lost - dropped.total())
                elif event == "link up":
                    assert lost <= dropped.total(), (events, dropped)
                else:
                    assert lost == 0, (event, events, dropped)
                for host, capture in watched:
                    packets = [frame for frame in capture.take() if frame.stack or frame.ip]
                    assert not [frame for frame in packets if frame.stack]
                    datagrams = [frame.ip for frame in packets if frame.ip.protocol == UDP]
                    assert all(host.address in (ip.source, ip.destination) for ip in datagrams)
        network.rest(rng)
        last = steady_footprint(network)
    sent = sum(stream.sent for stream in traffic.streams)
    print(f"\nseed {SEED}: {sent:,} packets; {dict(events)}; lost: {dict(+losses)}")
    print("kB resident:", {name: (first[name][0], last[name][0]) for name in first})
    assert not any(stream.duplicates for stream in traffic.streams)
    assert "eli_not_capable" not in counted
    for name, (memory, *rest) in first.items():
        assert last[name][1:] == tuple(rest), name
        assert last[name][0] < 1.1 * memory, name
