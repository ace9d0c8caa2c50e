"""LSP ping over labels that the protocols have signalled."""

from dataclasses import replace

from eldp.errors import EldpError
from eldp.lab import wait_for
from eldp.lab.stages import Stages
from eldp.model.prefix import Prefix
from eldp.oam.echo.fec import ISIS, OSPF, AdjacencyFec, Kind, PrefixFec
from eldp.oam.echo.mapping import Interface, Mapping
from eldp.oam.echo.message import VALIDATE, Code, Echo
from tests.support.oam import Asker, stack_of


def sound_trace(net, prefix, fec, paths=None):
    """Waits until the protocols have built every path."""

    def traced():
        try:
            result = net.ingress.request("trace", prefix=str(prefix))
        except EldpError:
            return None
        sound = sorted(path["hops"] for path in result["paths"] if path["ok"])
        return result["fec"].startswith(fec) and sound == sorted(paths or net.paths) and result

    return wait_for(traced, f"every path of {fec}", timeout=120)


def signalled(lab, **ingress):
    net = Stages(lab, 2)
    for number, router in enumerate(net.routers, 1):
        node = net.settings[router]["node"] | {"name": router.name}
        isis = {"net": f"49.0001.0000.0000.000{number}.00", "interfaces": node["core"]}
        net.settings[router] = {"node": node, "isis": isis | {"sid_index": number}}
    net.settings[net.ingress] |= ingress
    return net


def test_rfc8029_4_4_1_a_signalled_label_is_checked_against_its_fec(lab):
    net = signalled(lab, fec=[{"prefix": "198.19.9.0/24", "segments": ["node:r1", "node:r2"]}])
    net.settings[net.routers[1]]["isis"]["php"] = False
    net.start()
    end = Prefix.of(net.ids[2])
    assert all(path["entropy_label"] for path in sound_trace(net, end, f"sr {end}")["paths"])
    sound_trace(net, "198.19.9.0/24", f"sr {end}")

    near, far = net.links[0][0]
    asker, here = Asker(near, far), Mapping(Interface(far.address, far.address))
    for fec, code in (
        (PrefixFec(Kind.SR, end), Code.SWITCHED),
        (PrefixFec(Kind.GENERIC, end), Code.SWITCHED),
        (PrefixFec(Kind.SR, end, OSPF), Code.WRONG_PROTOCOL),
        (PrefixFec(Kind.BGP, end), Code.WRONG_PROTOCOL),
        (PrefixFec(Kind.SR, Prefix.of(net.ids[0])), Code.WRONG_LABEL),
        (PrefixFec(Kind.SR, Prefix.parse("198.19.7.7")), Code.NO_MAPPING),
    ):
        request = Echo(flags=VALIDATE, fecs=(fec,), mappings=(here,))
        assert asker.ask(request, stack_of(16003)).code == code, fec
        assert asker.ask(replace(request, flags=0), stack_of(16003)).code == Code.SWITCHED

    def adjacency(advertiser, receiver):
        ids = advertiser.to_bytes(6), receiver.to_bytes(6)
        return AdjacencyFec(4, ISIS, near.address, far.address, *ids)

    own = PrefixFec(Kind.SR, Prefix.of(net.ids[1]), ISIS)
    for fec, labels, code in (  # RFC 8287 section 7.4
        (adjacency(1, 2), (), Code.EGRESS),
        (adjacency(1, 3), (), Code.WRONG_INTERFACE),
        (adjacency(9, 2), (), Code.WRONG_INTERFACE),
        (own, (16002,), Code.EGRESS),
        (own, (), Code.WRONG_LABEL),
        (replace(own, igp=77), (), Code.WRONG_LABEL),
    ):
        assert asker.ask(Echo(fecs=(fec,)), stack_of(*labels, ttl=9)).code == code, fec


def test_a_route_over_an_ldp_lsp_is_traced_with_both_fecs(lab):
    net = signalled(lab)
    for router in net.routers:
        net.settings[router]["ldp"] = {"interfaces": net.settings[router]["node"]["core"]}
    net.settings[net.ingress]["fec"] = [
        {"prefix": net.prefix, "over": net.ids[2], "service_label": 24000}
    ]
    net.settings[net.egress]["label"] = [{"in": 24000, "pop": True}]
    net.start()
    end = Prefix.of(net.ids[2])
    sound_trace(net, end, f"ldp {end}")
    sound_trace(net, net.prefix, f"ldp {end}, generic {net.prefix}")


def test_bgp_and_rsvp_lsps_are_traced(lab):
    net = Stages(lab, 2)
    route = [stage[0] for stage in net.links]
    for number, router in enumerate(net.routers):
        node = net.settings[router]["node"]
        peers = [b for pair in route for a, b in (pair, pair[::-1]) if a.node is router]
        neighbors = [
            {
                "address": peer.address,
                "asn": 65000 + net.routers.index(peer.node),
                "families": ["ipv4-labeled"],
            }
            for peer in peers
        ]
        bgp = {"asn": 65000 + number, "neighbors": neighbors}
        net.settings[router] = {"node": node, "bgp": bgp, "rsvp": {"interfaces": node["core"]}}
    hops, end = [str(far.address) for _, far in route], Prefix.of(net.ids[2])
    net.settings[net.egress]["bgp"]["networks"] = [end]
    net.settings[net.ingress]["rsvp"]["tunnel"] = [{"name": "east", "to": net.ids[2], "path": hops}]
    net.settings[net.ingress]["fec"] = [{"prefix": net.prefix, "tunnel": "east"}]
    net.start()
    sound_trace(net, end, f"bgp {end}", [hops])
    sound_trace(net, net.prefix, f"rsvp {net.ids[2]} tunnel", [hops])
