"""`eldp decode` on OSPFv2 and OSPFv3."""

import io
from ipaddress import IPv4Address

from eldp.audit.audit import audit
from tests.support import ospf, tshark
from tests.support.captures import pcap
from tests.support.ospf import captured


def decoded(data):
    return audit(io.BufferedReader(io.BytesIO(data))).as_json()


def said(*frames):
    keys = "protocol", "subject", "elc", "erld", "msd", "note"
    return [tuple(row[key] for key in keys) for row in decoded(pcap(frames))["advertisements"]]


def test_rfc9089_elc_and_erld_are_listed_for_both_versions():
    assert said(*ospf.sample_frames()) == [
        ("ospf", "node a", None, 10, 12, None),
        ("ospf", "198.19.0.1/32", True, None, None, "SID index 1"),
        ("ospf", "198.19.0.2/32", False, None, None, None),
        ("ospf", "link to 198.19.0.2", None, None, 6, None),
        ("ospf3", "node a", None, 10, 12, None),
        ("ospf3", "2001:db8::9/128", True, None, None, None),
        ("ospf3", "2001:db8::99/128", False, None, None, None),
        *(("ospf3", f"2001:db8:{n}::/48", True, None, None, None) for n in (3, 5, 7)),
        *(
            ("ospf3", f"2001:db8:{n}::/48", True, None, None, f"SID index {n}")
            for n in (35, 37, 41)
        ),
        ("ospf3", "link to 198.19.0.2", None, None, 6, None),
    ]


def test_tshark_reads_the_same_fields_in_those_frames(tmp_path):
    (file := tmp_path / "ospf.pcap").write_bytes(pcap(ospf.sample_frames()))
    assert tshark.malformed(file) == []
    names = "ospf.tlv.igp_msd_type", "ospf.tlv.igp_msd_value", "ospf.tlv.extpfx.flags"
    two, three = tshark.fields(file, "ospf", *names, "ospf.v3.prefix.options")
    assert [two[name] for name in names] == [["1", "2", "1"], ["12", "10", "6"], ["0x60", "0x40"]]
    assert three["ospf.v3.prefix.options"][:6] == ["0x40", "0x00", "0x00", "0x40", "0x40", "0x40"]


def test_rfc5838_an_ospfv3_instance_may_carry_ipv4():
    body = bytes(4) + ospf.version_3_prefix("198.18.0.0/24", 0x40)
    lsa = ospf.Lsa(0x2003, IPv4Address(1), IPv4Address(1), body)
    assert said(captured(lsa, version=3, instance=64))[0][1:3] == ("198.18.0.0/24", True)


def test_a_withdrawn_or_malformed_lsa_says_nothing_and_spoils_no_other():
    sound = ospf.information(1, erld=4)
    frame = captured(sound._replace(age=3600), sound._replace(body=sound.body[:5]), sound)
    report = decoded(pcap([frame]))
    assert [(row["erld"], row["seen"]) for row in report["advertisements"]] == [(4, 1)]
    assert "the LSA 4.0.0.0 of 198.19.0.1 is malformed" in report["problems"][0]["problem"]


def test_public_captures_have_the_routers_and_sids_that_tshark_sees(captures):
    names = "ospf.dynhostname", "ospf.v3.address_prefix.ipv4", "ospf.tlv.sid_label"
    live = "ospf.lsid_opaque_type == 4 && !(ospf.lsa.age == 3600)"
    ours, theirs = [], []
    for file in sorted(captures.glob("signalling/*ospf*")):
        report = decoded(file.read_bytes())
        assert not report["problems"]
        ours += [(row["subject"], row["note"]) for row in report["advertisements"]]
        for row in tshark.fields(file, live, *names, "ospf.tlv.extpfx.flags"):
            name, prefix, sids = (row[name] for name in names)
            theirs.append((f"node {name[0]}", None))
            if row["ospf.tlv.extpfx.flags"]:  # and not a mapping server's range
                theirs.append((f"{prefix[0]}/32", f"SID index {sids[-1]}"))
    assert ours == theirs and len(ours) == 3
