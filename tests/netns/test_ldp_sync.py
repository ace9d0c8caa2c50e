"""IS-IS waits for LDP, beside FRR."""

import signal

from eldp.lab import wait_for
from tests.support import tshark
from tests.support.bridge import bridged
from tests.support.frr import Frr
from tests.support.isis import kernel_routes, loopback, net, settings, wait_for_stacks
from tests.support.metrics import metric


def start_frr(node, ends):
    """IS-IS runs on all of its links, and LDP on the first."""
    node.ip(f"address add {loopback(2)}/32 dev lo")
    circuits = "".join(
        f"""interface {end.dev}
        ip router isis 1
        isis network point-to-point
        isis hello-interval 1
        isis hello-multiplier 30
        isis csnp-interval 1
        """
        for end in ends
    )
    return Frr(
        node,
        ["isisd", "ldpd"],
        f"""router isis 1
        is-type level-2-only
        lsp-gen-interval 1
        spf-interval 1
        net {net(2)}
        interface lo
        ip router isis 1
        isis passive
        {circuits}
        mpls ldp
        router-id {loopback(2)}
        discovery hello interval 1
        address-family ipv4
        discovery transport-address {loopback(2)}
        interface {ends[0].dev}""",
    )


def test_a_link_to_frr_is_avoided_until_it_has_ldp_and_not_for_a_restart(lab, tmp_path):
    router, other = lab.router("eldp"), lab.router("frr")
    near, far = zip(*(lab.link(router, other, tap=True) for _ in range(2)), strict=True)
    capture, frr = near[0].capture(), start_frr(other, far)
    ldp = {"interfaces": [end.dev for end in near], "hello_hold_time": 6}
    router.start(settings(router, 3, near, segment_routing=False, sid_index=None) | {"ldp": ldp})

    def avoided():
        lines = frr.vtysh("show isis database detail eldp.00-00").splitlines()
        return ["(Metric: 10)" not in line for line in lines if "Extended Reachability" in line]

    def notices():
        return [(row["subject"], row["text"]) for row in router.show("status")["notices"]]

    wait_for(lambda: sorted(avoided()) == [False, True], "one link in service", 90)
    wait_for(lambda: kernel_routes(router)[str(loopback(2))] == [str(far[0].address)])
    wait_for_stacks(router, loopback(2), [], source="ldp")
    text = "IS-IS avoids this link while LDP waits for a neighbour's hello"
    assert (near[1].dev, text) in notices()
    assert metric(router, "eldp_ldp_synchronized") == 1

    frr.configure(f"mpls ldp\naddress-family ipv4\ninterface {far[1].dev}")
    wait_for(lambda: avoided() == [False, False], "both links in service")
    wait_for_stacks(router, loopback(2), [], [], source="ldp")

    with near[1].capture() as restart:
        router.stop(signal.SIGKILL)
        other.ip(f"route replace unreachable {loopback(3)} metric 1")  # no session for now
        router.ip("address add 198.19.9.9/32 dev lo")
        router.start(router.config_file.read_text().replace("[isis]", '[isis]\npassive = ["lo"]'))
        wait_for(lambda: "198.19.9.9" in kernel_routes(other), "the new daemon's LSP")
        file = restart.save(tmp_path / "restart.pcap")
    assert avoided() == [False, False]
    assert not tshark.fields(file, "isis.lsp.ext_is_reachability.metric > 10", "eth.src")

    with capture:
        file = capture.save(tmp_path / "all.pcap")
    assert not tshark.malformed(file, f"eth.src == {near[0].mac.hex(':')}")


def test_a_newcomer_without_a_session_stays_off_a_lan_unless_it_has_no_other_way(lab):
    a, b, new = routers = [lab.router(name) for name in ("a", "b", "new")]
    on_lan, detour = bridged(lab, *routers), lab.link(a, new)
    files = {}
    for number, (router, end) in enumerate(zip(routers, on_lan, strict=True), 1):
        ends = [end, *(each for each in detour if each.node is router)]
        interfaces = [{"name": end.dev, "network": "broadcast"}]
        interfaces += [{"name": each.dev, "metric": 50} for each in ends[1:]]
        isis = {"interfaces": interfaces, "segment_routing": False, "sid_index": None}
        files[router] = settings(router, number, ends, **isis)
        files[router]["ldp"] = {"interfaces": [each.dev for each in ends]}

    def gateways(router, number):
        return kernel_routes(router).get(str(loopback(number)))

    lab.start({a: files[a], b: files[b]})
    wait_for(lambda: metric(a, "eldp_ldp_synchronized") == metric(b, "eldp_ldp_synchronized") == 1)
    keyed = {"neighbors": [{"address": loopback(2), "password": "only here"}]}
    new.start(files[new] | {"ldp": files[new]["ldp"] | keyed})
    wait_for(lambda: gateways(b, 3) == [str(on_lan[0].address)], "the way round the LAN")
    assert gateways(a, 3) == [str(detour[1].address)]
    assert gateways(a, 2) == [str(on_lan[1].address)]

    a.ip(f"link set {detour[0].dev} down")
    wait_for(lambda: gateways(b, 3) == [str(on_lan[2].address)], "the last resort")
