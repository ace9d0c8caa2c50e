"""Captures the frames that the kernel sees on a device."""

import socket
import struct
from pathlib import Path
from typing import Self

from eldp.model.packet import ETH_VLAN, Frame
from eldp.model.pcap import PCAP_HEADER, pcap_record

_ETH_ALL = 0x0003
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_AUXDATA, _VLAN_VALID = 263, 8, 1 << 4


def enlarge_buffer(receiver: socket.socket, size: int = 64 << 20) -> None:
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)


class Capture:
    """What XDP forwards never reaches the kernel: to see that, capture on a tapped link."""

    def __init__(self, device: str) -> None:
        self._raw: list[bytes] = []
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        enlarge_buffer(self._socket)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        self._socket.bind((device, _ETH_ALL))
        self._socket.setblocking(False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.raw()
        self._socket.close()

    def raw(self) -> list[bytes]:
        """Every frame so far, in both directions."""
        while True:
            try:
                data, ancillary, _, _ = self._socket.recvmsg(65536, 64)
            except OSError:
                return list(self._raw)
            status, tag = struct.unpack_from("I12xH", ancillary[0][2])
            if status & _VLAN_VALID:  # the kernel took the tag out
                data = data[:12] + struct.pack("!HH", ETH_VLAN, tag) + data[12:]
            self._raw.append(data)

    def frames(self) -> list[Frame]:
        return [Frame.decode(data) for data in self.raw()]

    def take(self) -> list[Frame]:
        """Every frame so far, which is then forgotten."""
        frames, self._raw = self.frames(), []
        return frames

    def labelled(self) -> list[Frame]:
        return [frame for frame in self.frames() if frame.stack]

    def save(self, file: Path) -> Path:
        """Writes every frame so far as pcap."""
        records = (pcap_record(number / 1000, data) for number, data in enumerate(self.raw()))
        file.write_bytes(PCAP_HEADER + b"".join(records))
        return file
