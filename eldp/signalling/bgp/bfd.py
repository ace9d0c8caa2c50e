"""Which BFD session stands for a BGP neighbour, and for how long (RFC 5882)."""

from eldp.model.bfd import BfdPeer
from eldp.model.host import Host
from eldp.model.prefix import Address
from eldp.router.bfd import BfdSessions
from eldp.signalling.bgp.neighbor import Neighbor


def peer_for(host: Host, address: Address, local: Address) -> BfdPeer:
    """It is one hop only if both addresses of the session are on one link."""
    link = host.link_towards(address)
    if link and any(own.ip == local for own in link.addresses):
        return BfdPeer(address, link.name)
    return BfdPeer(address, local=local)


def watched(neighbor: Neighbor, sessions: BfdSessions) -> BfdPeer | None:
    """While a neighbour restarts, its BFD tells of forwarding only if it says so (section 4.3)."""
    peer = neighbor.bfd_peer if neighbor.config.bfd else None
    restarting = neighbor.stale and not neighbor.peering
    return None if peer and restarting and not sessions.status(peer).independent else peer
