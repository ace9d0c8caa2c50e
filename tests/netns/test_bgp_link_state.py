"""BGP-LS: IS-IS's database goes out to GoBGP, and to a head end that has no IGP."""

import json
import re

from eldp.lab import wait_for
from tests.support import isis, tshark
from tests.support.bgp import sessions, speaker
from tests.support.gobgp import GoBgp


def test_rfc9088_5_a_head_end_without_an_igp_places_pairs_by_the_exported_database(lab, tmp_path):
    head, p1, p2, tail = (lab.router(name) for name in ("head", "p1", "p2", "tail"))
    controller = lab.host("controller")
    near, far = lab.link(head, p1, tap=True)
    first, second = ([lab.link(*pair) for _ in range(2)] for pair in ((p1, p2), (p2, tail)))
    export, collect = lab.link(p1, controller)

    def neighbor(end):
        return {"address": end.address, "asn": 65001, "families": "link-state"}

    settings = {
        head: speaker(head, 9, [near], 65001, [neighbor(far)]),
        p1: isis.settings(p1, 1, [a for a, _ in first], node={"erld": 3}),
        p2: isis.settings(p2, 2, [b for _, b in first] + [a for a, _ in second]),
        tail: isis.settings(tail, 3, [b for _, b in second]),
    }
    for router, lan in zip((p2, tail), second[1], strict=True):
        settings[router]["isis"]["interfaces"] = [
            {"name": dev, "network": "broadcast" if dev == lan.dev else "auto"}
            for dev in settings[router]["isis"]["interfaces"]
        ]
    settings[p1]["node"]["core"].append(far.dev)
    settings[p1]["bgp"] = {"asn": 65001, "neighbors": [neighbor(near), neighbor(collect)]}
    (head.folder / "uplink.toml").write_text(
        f'links = [{{ ends = ["head", "p1"], addresses = ["{near.address}", "{far.address}"] }}]\n'
        "nodes = { head = {}, p1 = {} }\n"
    )
    settings[head]["sr"] = {"topology": "uplink.toml", "install": False}
    settings[head]["fec"] = [{"prefix": "198.19.0.3/32", "segments": ["node:p2", "node:tail"]}]
    gobgp = GoBgp(controller, 65001, "198.19.0.8", {export.address: 65001}, ["ls"])

    def wait_for_stack(*stack):
        isis.wait_for_stacks(head, isis.loopback(3), list(stack), source="static")

    with near.capture() as capture:
        lab.start(settings)
        wait_for(lambda: sum(len(row["links"]) for row in head.show("topology")) == 10, "all links")
        wait_for_stack(16002, "EL", 16003, "EL")  # p1 cannot see past three labels
    learnt = {row["name"]: row for row in head.show("topology")}
    assert (learnt["p1"]["erld"], learnt["p2"]["erld"], learnt["p2"]["msd"]) == (3, 16, 16)
    assert learnt["tail"]["origin"] == f"bgp-ls {far.address}"
    tail.ip(f"route add default via {second[0][1].address}")
    isis.wait_for_stacks(p1, 16002, [], [])
    isis.wait_for_stacks(p2, 16003, [], [])
    seen = isis.wire_stacks(near, head, isis.loopback(9), tail, isis.loopback(3))
    assert seen == {(16002, "EL", 16003, "EL")}

    def accepted():
        summary = gobgp.run("global", "rib", "summary", "-a", "ls").stdout
        return f"Path: {sessions(p1)[str(near.address)]['advertised']}\n" in summary

    wait_for(accepted, "GoBGP to hold all that it was sent")
    # The client of GoBGP 3.36 crashes when it lists a link-state prefix.
    if "ToIPNet" not in gobgp.run("global", "rib", "-a", "ls", check=False).stderr:
        held = list(gobgp.rib("ls"))
        assert [sum(f"{{ {kind} " in name for name in held) for kind in ("NODE", "LINK")] == [3, 8]
        assert any("0000.0000.0003" in name and "198.19.0.3/32" in name for name in held)
    assert not re.search("malformed|discard|withdraw", gobgp.log.read_text(), re.IGNORECASE)

    file = capture.save(tmp_path / "bgp-ls.pcap")
    # tshark reads past a link-state End-of-RIB that shares its segment with other messages.
    end_of_rib = "bgp.length == 29 && bgp.update.path_attribute.mp_unreach_nlri.afi == 16388"
    assert not tshark.malformed(file, f"bgp && !({end_of_rib})")
    depths = tshark.fields(file, "bgp", "bgp.ls.tlv.igp_msd_type", "bgp.ls.tlv.igp_msd_value")
    pairs = {pair for row in depths for pair in zip(*row.values(), strict=True)}
    assert pairs == {("1", "16"), ("2", "16"), ("2", "3")}
    assert tshark.fields(file, "bgp.ls.sr.tlv.prefix.attribute_flags.flags & 0x10", "frame.number")
    decoded = json.loads(head.eldp("decode", file, "--json").stdout)["advertisements"]
    said = {(row["subject"], row["elc"], row["erld"]) for row in decoded}
    assert said >= {("node p1", None, 3), ("198.19.0.3/32", True, None)}

    settings[p1]["node"]["erld"] = 16
    p1.reload(settings[p1])
    wait_for_stack(16002, 16003, "EL")
    settings[tail]["node"]["elc"] = False
    tail.reload(settings[tail])
    wait_for_stack(16002, "EL", 16003)
