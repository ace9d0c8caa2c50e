"""eldp and FRR as IS-IS neighbours."""

import re
import signal

from eldp.lab import wait_for
from tests.support import tshark
from tests.support.frr import Frr
from tests.support.isis import (
    kernel_routes,
    loopback,
    net,
    route,
    settings,
    stacks,
    wait_for_stacks,
    wire_stacks,
)

V6 = "2001:db8:3::3/128"


def start_frr(node, ends, *, level="level-2-only", password=None, isis="", ldp=False):
    node.ip(f"address add {loopback(2)}/32 dev lo")
    secured = f"""
        area-password md5 {password} authenticate snp validate
        domain-password md5 {password} authenticate snp validate
    """
    circuits = "".join(
        f"""
        interface {end.dev}
        ip router isis 1
        ipv6 router isis 1
        isis network point-to-point
        isis hello-interval 1
        isis hello-multiplier 30
        isis csnp-interval 2
        isis psnp-interval 1
        {f"isis password md5 {password}" if password else ""}
        """
        for end in ends
    )
    labels = f"""
        mpls ldp
        router-id {loopback(2)}
        address-family ipv4
        discovery transport-address {loopback(2)}
    """ + "".join(f"interface {end.dev}\nexit\n" for end in ends)
    return Frr(
        node,
        ["isisd", "ldpd"] if ldp else ["isisd"],
        f"""
        hostname frr
        router isis 1
        is-type {level}
        lsp-gen-interval 1
        spf-interval 1
        {secured if password else ""}
        net {net(2)}
        segment-routing on
        segment-routing global-block 20000 27999
        segment-routing node-msd 8
        segment-routing prefix {loopback(2)}/32 index 2
        {isis}
        interface lo
        ip router isis 1
        isis passive
        {circuits}
        {labels if ldp else ""}
        """,
    )


def frr_labels(frr, prefix):
    """The labels column of `show isis route`."""
    lines = re.findall(rf"^ *{re.escape(prefix)} .*", frr.vtysh("show isis route"), re.MULTILINE)
    return lines and lines[-1].split()[-1]


def frr_flaps(frr):
    return re.findall(r"Adjacency flaps: (\d+)", frr.vtysh("show isis neighbor detail"))


def sequence(router, lsp_id):
    return next((row["sequence"] for row in router.show("lsps") if row["lsp_id"] == lsp_id), 0)


def test_elc_and_erld_pass_through_frr_which_is_itself_sent_no_el(lab, tmp_path):
    """a -(MTU 1500)- FRR -(MTU 9000)- b, with HMAC-MD5 on every PDU."""
    a, middle, b = lab.router("a"), lab.router("frr"), lab.router("b")
    left, right = lab.link(a, middle, tap=True), lab.link(b, middle, mtu=9000, tap=True)
    captures = [left[0].capture(), right[0].capture()]
    common = {"authentication": {"key": "s3cret"}, "lsp_lifetime": 120, "lsp_refresh": 2}
    extra = {"prefix": [{"prefix": V6, "sid_index": 103}], "explicit_null": True}
    b_settings = settings(b, 3, right[:1], node={"erld": 10}, **common, **extra)
    b_settings["isis"]["mapping"] = [{"prefix": "198.19.7.0/32", "range": 4, "sid_index": 700}]
    lab.start({a: settings(a, 1, left[:1], **common), b: b_settings})
    frr = start_frr(middle, [left[1], right[1]], password="s3cret")

    wait_for_stacks(a, loopback(3), [20003, "EL"])
    wait_for_stacks(a, V6, [20103, "EL"])
    wait_for_stacks(b, loopback(1), [20001, "EL"])
    wait_for_stacks(a, loopback(2), [])
    assert "without the E flag" in route(a, "fecs", f"{loopback(2)}/32")["note"]
    assert stacks(a, 16003) == [[20003]]
    assert wire_stacks(left[0], a, loopback(1), middle, loopback(2)) == {()}

    def depths():
        return {row["system_id"][-1]: (row["erld"], row["msd"]) for row in a.show("topology")}

    wait_for(lambda: depths() == {"1": (16, 16), "2": (None, 8), "3": (10, 16)}, "the topology")

    wait_for(lambda: frr_labels(frr, f"{loopback(1)}/32") == "implicit-null", "FRR's PHP")
    wait_for(lambda: frr_labels(frr, f"{loopback(3)}/32") == "Null", "FRR's explicit null")
    assert re.search(r"0000.0000.0003 +16000 - 23999 .* 16", frr.vtysh("show isis segment-r node"))
    to_b = f"{loopback(3)}/32"
    (learnt,) = wait_for(lambda: frr.json("show ip route isis").get(to_b), "FRR's route to b")
    assert [hop["ip"] for hop in learnt["nexthops"]] == [str(right[0].address)]
    assert kernel_routes(a, "proto", "79")[str(loopback(3))] == [str(left[1].address)]
    assert V6.removesuffix("/128") in kernel_routes(a, "proto", "79", version=6)

    flaps, b_lsp = frr_flaps(frr), "0000.0000.0003.00-00"
    first = sequence(a, b_lsp)
    wait_for(lambda: sequence(a, b_lsp) >= first + 2, "b's refreshes to reach a")
    a.stop(signal.SIGKILL)
    a.start()
    wait_for_stacks(a, loopback(3), [20003, "EL"])
    assert frr_flaps(frr) == flaps
    assert len(flaps) == 2
    assert [(row["state"], row["flaps"]) for row in b.show("neighbors")] == [("up", 0)]

    b_settings["node"]["elc"] = False
    b.reload(b_settings)
    wait_for_stacks(a, loopback(3), [20003])
    b.eldp("detach")
    wait_for(lambda: not route(a, "fecs", V6), "the FEC to go")
    assert kernel_routes(b, "proto", "79") == {}

    for capture, (ours, _), size in zip(captures, (left, right), ("1514", "9014"), strict=True):
        with capture:
            file, sent = capture.save(tmp_path / "isis.pcap"), f"eth.src == {ours.mac.hex(':')}"
        assert tshark.malformed(file, f"isis && {sent}") == []
        rows = tshark.fields(file, f"isis && {sent}", "isis.type", "frame.len")
        assert {row["isis.type"][0] for row in rows} == {"17", "20", "25", "27"}
        assert {row["frame.len"][0] for row in rows if row["isis.type"] == ["17"]} == {size}
    names = ("igp_msd_type", "igp_msd_value", "prefix_attribute.flags", "checksum.status")
    own = f"isis.lsp.hostname == b && {sent}"
    lsps = tshark.fields(file, own, *(f"isis.lsp.{name}" for name in names))
    assert list(lsps[0].values()) == [["1", "2"], ["16", "10"], ["0x30", "0x30"], ["1"]]
    assert list(lsps[-1].values()) == [["1"], ["16"], ["0x20", "0x20"], ["1"]]
    assert tshark.fields(file, own, "isis.lsp.sl_binding.range")[0] == {
        "isis.lsp.sl_binding.range": ["4"]
    }
