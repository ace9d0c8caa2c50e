"""One signalled pseudowire: what it offers its peer, and whether the two ends agree."""

from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.config.services import SignalledPseudowire
from eldp.model.interface import Interface
from eldp.model.labels import FIRST_UNRESERVED
from eldp.model.pseudowire import Encapsulation, PseudowireState
from eldp.model.route import Action, Over, Path, Route
from eldp.signalling.ldp.messages import FlowLabel, PwFec, PwStatus, PwType
from eldp.signalling.ldp.pw_exchange import PwBinding, PwExchange

_FAULTS = {
    PwStatus.CIRCUIT_RECEIVE | PwStatus.CIRCUIT_TRANSMIT: "the peer's circuit is down",
    PwStatus.NETWORK_RECEIVE | PwStatus.NETWORK_TRANSMIT: "the peer has no working LSP",
    PwStatus.STANDBY: "the peer keeps it on standby",
}


class FarEnd(NamedTuple):
    """What all pseudowires to one router rest on."""

    exchange: PwExchange | None = None
    """While there is a session, or its labels are kept."""
    complete: bool = False
    """Whether it has sent all its labels."""
    has_lsp: bool = False


class Agreement(NamedTuple):
    state: PseudowireState
    theirs: PwBinding | None = None
    """The peer's mapping, if it fits this end."""


@dataclass(eq=False)
class Wire:
    config: SignalledPseudowire
    label: int | None = None
    held: PwBinding | None = None
    """The peer's mapping from before a restart, until the peer has spoken."""
    fec: PwFec = field(init=False)
    """With this end's preferences."""

    def __post_init__(self) -> None:
        self.fec = PwFec(PwType.ETHERNET, self.config.pw_id, self.config.control_word, mtu=0)

    def negotiate(self, circuit: Interface | None, far: FarEnd) -> Agreement:
        """Brings the offer up to date, and judges what the peer has answered."""
        exchange, status = far.exchange, _status(circuit, far)
        self._describe(circuit, exchange)
        theirs = exchange.mapping(self.fec.key) if exchange else None
        if theirs or far.complete:
            self.held = None
        theirs, own = theirs or self.held, self.fec
        if self.held and not self.held.fec.control_word:
            own = own._replace(control_word=False)
        if exchange and self.label is not None:
            exchange.offer(own.key, PwBinding(own, self.label, status))
        misfit = self._misfit(theirs, circuit, exchange)
        no_lsp = "" if far.has_lsp else f"no LSP to {self.config.peer}"
        reason = self._own_fault(status) or misfit or no_lsp or _far_fault(theirs)
        encapsulation = Encapsulation(
            own.control_word and (not theirs or theirs.fec.control_word),
            bool(own.flow_label and theirs and theirs.fec.flow_label & FlowLabel.RECEIVE),
        )
        state = PseudowireState(self.label, theirs.label if theirs else None, encapsulation, reason)
        return Agreement(state, None if misfit else theirs)

    def ingress(self, theirs: PwBinding) -> Route:
        config = self.config
        over = Over(config.peer, (theirs.label,), entropy=config.entropy)
        return Route((over,), origin=str(config.peer), slice=config.slice)

    def egress(self, theirs: PwBinding) -> Route:
        action = Action.PSEUDOWIRE_CW if theirs.fec.control_word else Action.PSEUDOWIRE
        return Route((Path(None, self.config.dev),), action, origin=str(self.config.peer))

    def _describe(self, circuit: Interface | None, exchange: PwExchange | None) -> None:
        """A circuit that is gone keeps its type and its MTU."""
        before, config = self.fec, self.config
        flow_label = FlowLabel.BOTH if config.flow_label else FlowLabel(0)
        self.fec = before._replace(control_word=config.control_word, flow_label=flow_label)
        if circuit:
            kind = PwType.ETHERNET_TAGGED if circuit.vlan else PwType.ETHERNET
            self.fec = self.fec._replace(type=kind, mtu=min(circuit.link.mtu, 0xFFFF))
        if exchange and self.fec.key != before.key:
            exchange.offer(before.key, None)
        elif exchange and self.fec.control_word > before.control_word:
            exchange.renegotiate(before.key)

    def _own_fault(self, status: PwStatus) -> str:
        if status & PwStatus.CIRCUIT_RECEIVE:
            return f"{self.config.dev} is down"
        return "" if self.label else "no label is left in node.dynamic_labels"

    def _misfit(
        self, theirs: PwBinding | None, circuit: Interface | None, exchange: PwExchange | None
    ) -> str:
        own = self.fec
        if not theirs:
            if not exchange:
                return f"no LDP session with {self.config.peer}"
            if exchange.mapping(own.key.twin):
                return "one end carries a whole port, and the other one VLAN"
            return "no label from the peer: it lacks this PW ID, or its circuit is down"
        sent = exchange.sent.get(own.key) if exchange else None
        if exchange and own.key in exchange.refused:
            return "the peer has released this end's label"
        if theirs.label < FIRST_UNRESERVED:
            return f"the peer's label {theirs.label} is reserved"
        if theirs.fec.mtu != own.mtu:
            return f"the MTU is {own.mtu} here, and {theirs.fec.mtu or 'missing'} at the peer"
        if circuit and circuit.vlan and theirs.fec.vlan not in (None, circuit.vlan):
            return f"the peer cannot rewrite the tag, and asks for VLAN {theirs.fec.vlan}"
        if theirs.fec.control_word > (own.control_word and (not sent or sent.fec.control_word)):
            return "the peer has yet to give up the control word"
        return ""


def _status(circuit: Interface | None, far: FarEnd) -> PwStatus:
    status = PwStatus(0) if far.has_lsp else PwStatus.NETWORK_TRANSMIT
    if circuit and circuit.link.up:
        return status
    return status | PwStatus.CIRCUIT_RECEIVE | PwStatus.CIRCUIT_TRANSMIT


def _far_fault(theirs: PwBinding | None) -> str:
    if not (theirs and theirs.status):
        return ""
    named = (text for bits, text in _FAULTS.items() if theirs.status & bits)
    return next(named, "the peer is not forwarding")
