"""Four RSVP-TE engines in a diamond, which pass encoded messages on a clock of their own."""

from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface

from eldp.config.rsvp import RsvpConfig, Step, Tunnel
from eldp.errors import CapacityError
from eldp.model import route as rib
from eldp.model.host import Host, KernelRoute, Link
from eldp.model.prefix import Prefix
from eldp.signalling.rsvp import codec
from eldp.signalling.rsvp.engine import Engine
from eldp.signalling.rsvp.objects import RsvpError
from eldp.signalling.rsvp.routing import Neighbour, Router
from eldp.steps import finish

HEAD, NORTH, SOUTH, TAIL = 1, 2, 3, 4
NEIGHBOURS = {HEAD: (NORTH, SOUTH), NORTH: (HEAD, TAIL), SOUTH: (HEAD, TAIL), TAIL: (NORTH, SOUTH)}


def router_id(n):
    return IPv4Address(f"198.19.0.{n}")


def address(n, towards):
    return IPv4Address(f"198.18.{min(n, towards)}{max(n, towards)}.{n}")


def tunnel(*steps):
    return Tunnel("t", router_id(TAIL), 1, steps)


def by(n):
    return tunnel(Step(address(n, HEAD)), Step(address(TAIL, n)))


class Lsr:
    """Its interfaces are named after the routers that they lead to."""

    def __init__(self, n):
        self.n, self.host, self.errors, self.full = n, Host(), Counter(), False
        self.labels, self.tunnels = {}, {}
        for other in NEIGHBOURS[n]:
            own, dev = IPv4Interface(f"{address(n, other)}/24"), str(other)
            self.host.links[dev] = Link(other, dev, bytes(6), 1500, True, addresses=(own,))
            self.host.routes[Prefix.of(own.ip, 24)] = KernelRoute((rib.Path(None, dev),))
        for far in NEIGHBOURS.keys() - {n}:
            via = far if far in NEIGHBOURS[n] else NEIGHBOURS[n][0]
            hop = rib.Path(address(via, n), str(via))
            self.host.routes[Prefix.of(router_id(far))] = KernelRoute((hop,))
        self.config = RsvpConfig(router_id(n), tuple(self.host.links))
        self.start()

    def start(self):
        self.engine = Engine(self.config, None, self, self.errors)
        self.configure(0)

    def configure(self, now, elc=True, **changes):
        self.config = replace(self.config, **changes)
        router = Router(self.host, router_id(self.n), self.config.interfaces)
        finish(self.engine.configure(self.config, router, elc, lambda: now))

    def switch(self, lsp, route):
        if route and self.full:
            raise CapacityError("full")
        self.labels = {key: r for key, r in (self.labels | {lsp: route}).items() if r}
        return 100 * self.n if route else None

    def offer(self, name, route):
        self.tunnels[name] = route and route.paths[0].labels


class Diamond:
    def __init__(self):
        self.lsrs = {n: Lsr(n) for n in NEIGHBOURS}
        self.now, self.log, self.mute = 0, [], set()

    @classmethod
    def signalled(cls):
        """With the tunnel "t" up by way of NORTH."""
        net = cls()
        net.configure(HEAD, tunnels=(by(NORTH),))
        assert net.stack == (200, "EL")
        return net

    def __getitem__(self, n):
        return self.lsrs[n]

    @property
    def stack(self):
        return self[HEAD].tunnels.get("t")

    def configure(self, n, **changes):
        self[n].configure(self.now, **changes)
        self.deliver()

    def deliver(self):
        while lsr := next((lsr for lsr in self.lsrs.values() if lsr.engine.outbox), None):
            to, message = lsr.engine.outbox.popleft()
            if lsr.n not in self.mute:
                self.send(lsr.n, int(to.dev), message)

    def send(self, n, to, message):
        """`message` may be bytes."""
        self.log.append((n, to, message))
        engine, source = self[to].engine, Neighbour(str(n), address(n, to))
        try:
            read = codec.decode(message if isinstance(message, bytes) else codec.encode(message))
        except RsvpError as error:
            engine.reject(error, source.dev)
        else:
            if read:
                finish(engine.receive(read, source, self.now))

    def tell(self, n, to, message):
        """Sends `message`, and returns all that is said because of it."""
        self.send(n, to, message)
        before = len(self.log)
        self.deliver()
        return [said for *_, said in self.log[before:]]

    def set_link(self, n, other, **changes):
        links = self[n].host.links
        links[str(other)] = replace(links[str(other)], **changes)
        self.configure(n)

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for lsr in self.lsrs.values():
                finish(lsr.engine.tick(self.now))
            self.deliver()

    def last(self, n, kind):
        return [m for sender, _, m in self.log if sender == n and isinstance(m, kind)][-1]
