"""A BGP speaker without sockets, and neighbours that are played by the test."""

from ipaddress import ip_address

from eldp.config.bgp import BgpConfig, NeighborConfig
from eldp.errors import CapacityError
from eldp.model.prefix import Prefix
from eldp.signalling.bgp.attributes import Attributes, Characteristics
from eldp.signalling.bgp.messages import Family, Open, take_message
from eldp.signalling.bgp.neighbor import Neighbor, Peering, Reachability
from eldp.signalling.bgp.nlri import Dialect
from eldp.signalling.bgp.speaker import Speaker
from eldp.signalling.bgp.update import Announcement, Update
from tests.support.bgp import labelled_update

LABELED = Family.IPV4_LABELED
SELF, FAR, OTHER = (ip_address(f"198.19.0.{n}") for n in (1, 2, 3))
PREFIX = Prefix.parse("198.18.9.0/24")
LOCAL_LABEL = 100_000


class Router:
    """A speaker in AS 65001, with the routes that it installs kept in dictionaries."""

    msd = 3

    def __init__(self, elc=True, **settings):
        self.elc, self.fecs, self.labels, self.reaches, self.room = elc, {}, {}, {}, 10_000
        self.allocated, self.outranked = set(), set()
        self.speaker = Speaker(BgpConfig(65001, SELF, SELF, **settings), self)

    def reach(self, next_hop, unlabelled):
        return self.reaches.get(next_hop, Reachability.LSP), False

    def has_route(self, prefix):
        return True

    def is_outranked(self, prefix):
        return prefix in self.outranked

    def allocate(self, prefix):
        if not self.room:
            raise CapacityError("full")
        self.allocated.add(prefix)
        return LOCAL_LABEL

    def release(self, prefix):
        self.allocated.discard(prefix)

    def install(self, fecs, labels):
        self.fecs = {key: route for key, route in (self.fecs | fecs).items() if route}
        self.labels = {key: route for key, route in (self.labels | labels).items() if route}

    def neighbor(self, asn=65001, restart=None, **settings):
        address = ip_address("198.18.1.1") + len(self.speaker.neighbors)
        neighbor = Neighbor(NeighborConfig(address, asn, **settings), 65001)
        self.speaker.neighbors.append(neighbor)
        self.open(neighbor, restart)
        return neighbor

    def open(self, neighbor, restart=None):
        theirs = Open(neighbor.config.asn, 90, neighbor.config.address, restart=restart)
        self.speaker.opened(neighbor, Peering(theirs, Dialect(), neighbor.families, (SELF,)), 0)

    def learn(self, neighbor, next_hop=FAR, labels=(16,), elc=False, prefix=PREFIX, **attributes):
        claim = Characteristics.with_elc(LABELED, next_hop) if elc else None
        attributes = Attributes(characteristics=claim, **attributes)
        self.take(
            neighbor, Update((Announcement(LABELED, next_hop, attributes, {prefix: labels}),))
        )

    def hear(self, neighbor, extra):
        self.take(neighbor, Update.decode(labelled_update(str(PREFIX), 16, FAR, extra), Dialect()))

    def take(self, neighbor, update):
        self.speaker.receive(neighbor, update)
        self.settle()

    def settle(self):
        while self.speaker.undecided:
            self.speaker.decide(100)

    def updates(self, neighbor, complete=()):
        self.settle()
        buffer = bytearray(self.speaker.advertise(neighbor, 10_000, complete))
        return [Update.decode(b, Dialect()) for _, b in iter(lambda: take_message(buffer), None)]

    def told(self, neighbor):
        """The one announcement that is waiting for the neighbour, if any."""
        announced = [each for update in self.updates(neighbor) for each in update.announced]
        assert len(announced) <= 1
        return announced[0] if announced else None
