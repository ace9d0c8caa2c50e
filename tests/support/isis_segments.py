"""IS-IS speakers on simulated Ethernet segments, with a simulated clock."""

from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Interface

from eldp.config.isis import Interface, IsisConfig
from eldp.config.isis_prefixes import OwnPrefix
from eldp.config.node import NodeConfig
from eldp.model.host import Link
from eldp.model.prefix import Prefix
from eldp.signalling.isis import advertising, local, pdus, reporting, routing, saving
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.topology import TopologyBuilder
from eldp.signalling.isis.wire import IsisError
from eldp.steps import finish

AREA = b"\x49\x00\x01"


def system(number):
    return number.to_bytes(6)


def mac(number):
    return b"\x02" + number.to_bytes(5)


class Segments:
    """An interface is named after its segment, with one letter. Router n has 198.19.0.n."""

    def __init__(self):
        self.now, self.speakers, self.sent = 0.0, {}, []
        self.loses = lambda sender, receiver, data: False
        self.busy = set()
        """The routers that find no time to originate."""

    def start(self, number, devs="x", *, isis=None, mtu=1500, subnet=0, **settings):
        """Or reloads. `settings` are those of its interfaces."""
        config = replace(IsisConfig(system(number), (AREA,)), **isis or {})
        interfaces = tuple(Interface(dev, **{"levels": config.levels} | settings) for dev in devs)
        own = {Prefix.parse(f"198.19.0.{number}"): OwnPrefix()}
        config = replace(config, interfaces=interfaces, prefixes=own)
        address = (IPv4Interface(f"198.18.{subnet}.{number}/24"),)
        links = {d: Link(ord(d), d, mac(number), mtu, True, addresses=address) for d in devs}
        speaker = self.speakers.setdefault(number, Speaker(config))
        speaker.configure(config, links, self.now)
        speaker.adjacencies_changed = True
        return speaker

    def restart(self, number, devs="x", **settings):
        old = self.speakers.pop(number)
        saved = finish(saving.record(old, {}))
        self.carry(number, list(old.pause(self.now)))
        self.run(5)
        saving.resume(self.start(number, devs, **settings), saved, self.now, 60)

    def run(self, seconds, each_turn=lambda: None):
        end = self.now + seconds
        while self.now < end:
            for number, speaker in self.speakers.items():
                self._advertise(number, speaker)
                self.carry(number, list(speaker.poll(self.now)))
                self._advertise(number, speaker)
                each_turn()
            self.now = min(max(min(s.due for s in self.speakers.values()), self.now + 0.001), end)
        return self

    def carry(self, sender, sent):
        for dev, data in sent:
            with suppress(IsisError):
                self.sent.append((sender, pdus.decode(data)))
            for number, speaker in self.speakers.items():
                circuit = speaker.circuits.get(dev)
                fits = circuit and number != sender and len(data) <= circuit.room
                if fits and not self.loses(sender, number, data):
                    speaker.receive(dev, data, self.now, mac(sender))

    def exits(self, number):
        """The SID towards router n is 1000 + n."""
        circuits = self.speakers[number].circuits.values()
        found = [first for circuit in circuits for first in local.exits_of(circuit)]
        return [replace(e, sids=dict.fromkeys(e.gateways, 1000 + e.node[5])) for e in found]

    def next_hops(self, number):
        """By the number of each router that it reaches, those of the next hops."""
        routes = self._solve(number)[1].ip
        return {p.packed[3]: [path.via.packed[3] for path in routes[p]] for p in routes}

    def topology(self, number):
        return finish(TopologyBuilder().build(*self._solve(number), NodeConfig(f"r{number}")))

    def records(self, number, level=2):
        return self.speakers[number].databases[level].records

    def pseudonodes(self, number, level=2):
        """By the number of its DIS, the routers that each lists."""
        database = self.speakers[number].databases[level]
        nodes = {key[:7] for key, record in database.records.items() if key[6] and record.live}
        return {node[5]: sorted(each[5] for each in database.listed_by(node)) for node in nodes}

    def neighbors(self, number):
        return list(reporting.neighbors(self.speakers[number], self.now))

    def notices(self, number):
        return list(filter(None, reporting.notices(self.speakers[number], self.now)))

    def agreed(self):
        first, *others = (
            {key: r.lsp.checksum for key, r in self.records(n).items() if r.live}
            for n in self.speakers
        )
        return all(other == first for other in others)

    def _solve(self, number):
        speaker = self.speakers[number]
        records = {level: list(db.records.values()) for level, db in speaker.databases.items()}
        exits = self.exits(number)
        given = routing.Snapshot(speaker.config, f"r{number}", records, exits, {}, {}.get)
        return given, finish(routing.compute(given, routing.RoutingTable()))

    def _advertise(self, number, speaker):
        if not speaker.adjacencies_changed or number in self.busy:
            return
        speaker.adjacencies_changed = False
        config, node, exits = speaker.config, NodeConfig(f"r{number}"), self.exits(number)
        own = finish(advertising.own_prefixes(config, {})).values()
        for level, originator in speaker.originators.items():
            contents = advertising.contents_of(level, config, node, exits, own)
            finish(originator.say(contents, attached=False, overload=speaker.booting))
