"""A scripted neighbour misbehaves beside a good one."""

import socket
from ipaddress import IPv4Address

from eldp.lab import wait_for
from eldp.model.prefix import Prefix
from eldp.signalling.ldp import codec
from eldp.signalling.ldp.messages import (
    PORT,
    Addresses,
    Hello,
    Initialization,
    KeepAlive,
    Kind,
    LabelMessage,
    LdpId,
    Notification,
    Status,
    Tlv,
)
from tests.support.lsp_network import Network, stacks
from tests.support.metrics import metric


class Script:
    """The active side of a session."""

    def __init__(self, net, own, router):
        self.own, self.id, self.far = own, LdpId(net.id[own]), net.id[router]
        self.dev = net.ends[own, router].dev

    def pdu(self, *messages):
        encoded = [m if isinstance(m, bytes) else codec.encode_message(m, 1) for m in messages]
        return codec.encode_pdus(self.id, encoded)

    def multicast(self, data):
        with self.own.socket() as udp:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.dev.encode())
            udp.sendto(data, ("224.0.0.2", PORT))

    def connect(self):
        self.tcp = self.own.socket(kind=socket.SOCK_STREAM)
        self.tcp.settimeout(60)
        self.tcp.bind((str(self.id.lsr), 0))
        self.tcp.connect((str(self.far), PORT))
        self.send(Initialization(180, LdpId(self.far)), KeepAlive())
        return self.tcp

    def send(self, *messages):
        self.tcp.sendall(self.pdu(*messages))

    def notification(self):
        while True:
            start = self._read(4)
            _, messages = codec.decode_pdu(start + self._read(codec.pdu_size(start) - 4))
            if found := [m[:2] for m in messages if isinstance(m, Notification)]:
                return found[0]

    def _read(self, size):
        data = b""
        while len(data) < size:
            data += (more := self.tcp.recv(size - len(data)))
            assert more, "the connection ended"
        return data


def test_bad_input_is_answered_and_counted_and_harms_no_other_session(lab):
    net = Network(lab, "good", "router", "script")
    good, router, scripted = net.routers
    net.chain()
    patient = {"hello_hold_time": 600}
    lab.start(
        {
            r: {"node": net.node(r), "ldp": {"interfaces": net.core[r], **patient}}
            for r in (good, router)
        }
    )
    script, own = Script(net, scripted, router), Prefix.of(net.id[scripted])
    address = Addresses((net.ends[scripted, router].address,))
    mapping = LabelMessage(Kind.LABEL_MAPPING, (own,), 3, True, (Tlv(0xFE01, b"new"),))

    def errors(reason):
        return metric(router, "eldp_ldp_errors_total", reason=reason)

    script.multicast(b"\0\1\0\x20 no such PDU")
    wait_for(lambda: errors("hello_malformed") == 1)
    wait_for(lambda: stacks(good, f"{net.id[router]}/32"), "the good session")
    with script.connect():  # it overtakes its hello
        script.multicast(script.pdu(Hello(600, transport=script.id.lsr)))
        script.send(bytes.fromhex("3e00 0004 00000002"), address, mapping)
        assert script.notification() == (Status.UNKNOWN_MESSAGE_TYPE, False)
        assert wait_for(lambda: stacks(good, own))[0][1:] == ["EL"]

        script.send(mapping._replace(label=7))
        assert script.notification() == (Status.MALFORMED_TLV_VALUE, True)
        wait_for(lambda: not stacks(good, own), "the withdrawal")

    many = [Prefix.of(IPv4Address("198.19.64.0") + n) for n in range(1200)]
    for near, far in ((good, router), (router, scripted)):
        near.ip(*(f"route add {fec} via {net.ends[far, near].address}" for fec in many))
    before = len(good.show("fecs"))
    with script.connect():  # a peer that knows no graceful restart just vanishes
        script.send(address, *(mapping._replace(fecs=(fec,)) for fec in many))
        wait_for(lambda: len(good.show("fecs")) == before + len(many), "several batches")
    wait_for(lambda: len(good.show("fecs")) == before, "their withdrawal")

    assert errors("unknown_message_type") == errors("malformed_tlv_value") == 1
    assert good.log.count("is up") == 1 and "ended" not in good.log
    assert stacks(good, f"{net.id[router]}/32") == [["EL"]]

    cleared = router.request("clear_neighbor", address=str(net.id[good]))
    assert cleared == [f"LDP with {net.id[good]}"]
    wait_for(lambda: good.log.count("is up") == 2, "a new session")
    assert good.log.count("ended: received shutdown") == 1
