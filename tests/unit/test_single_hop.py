"""Which BFD sessions the liveness process is asked to run."""

from ipaddress import ip_address
from types import SimpleNamespace

from eldp.config.oam import OamConfig
from eldp.model.bfd import BfdPeer, LivenessStatus, SessionStatus
from eldp.router import single_hop
from eldp.router.bfd import BfdSessions
from eldp.state import State

V4, V6, ELSEWHERE = (
    BfdPeer(ip_address(address), dev)
    for address, dev in (("198.18.0.2", "eth0"), ("fe80::2", "eth0"), ("198.18.1.2", "eth1"))
)


def report(peer, failed):
    row = {"dev": peer.dev, "peer": str(peer.address)}
    return {"row": row, "status": SessionStatus(up=not failed), "failed": failed}


def test_an_adjacencys_other_session_runs_on_while_the_routes_move(tmp_path, monkeypatch):
    node = SimpleNamespace(bfd=BfdSessions(), state=State(tmp_path), liveness=LivenessStatus())
    sessions = single_hop.SingleHop(node)

    def running(*wanted):
        node.bfd.want("isis", wanted)
        sessions.place(OamConfig(), ())
        return {BfdPeer(address, dev) for dev, address in sessions.timers}

    running(V4, V6, ELSEWHERE)
    sessions.follow([report(V4, False), report(V6, True), report(ELSEWHERE, False)])
    assert running() == {V4, V6}
    monkeypatch.setattr(single_hop, "REROUTING", 0)
    assert running() == set()
