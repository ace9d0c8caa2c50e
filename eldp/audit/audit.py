"""Takes each frame of a capture to the reader of its protocol."""

import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from io import BufferedReader

from eldp.audit import bgp, ospf, protocols
from eldp.audit.capture_file import Damaged, Record, read_records
from eldp.audit.layers import LINK_TYPES, peel
from eldp.audit.report import Finding, Problem, Report
from eldp.audit.streams import Chunk, Stream
from eldp.model.packet import TCP, IpPacket
from eldp.signalling.bgp import messages as bgp_messages
from eldp.signalling.ldp import messages as ldp_messages

MAX_CONNECTIONS = 1024

_RSVP = 46
_BMP_INITIATION = 4
_TCP_HEADER = struct.Struct("!HHI4xBB")
_SYN, _RST = 0x02, 0x04

Reader = Callable[[bytearray, str], Iterator[Finding]]


def audit(capture: BufferedReader) -> Report:
    """Raises NotACapture. Any other fault of the file is among the report's problems."""
    auditor = _Auditor()
    try:
        for record in read_records(capture):
            auditor.read(record)
    except Damaged as error:
        auditor.report.add(auditor.report.frames + 1, Problem("file", str(error)))
    auditor.finish()
    return auditor.report


@dataclass
class _Connection:
    """One direction of it."""

    protocol: str
    reader: Reader
    sender: str
    stream: Stream
    buffer: bytearray = field(default_factory=bytearray)


class _Auditor:
    def __init__(self) -> None:
        self.report = Report()
        self._connections: dict[object, _Connection] = {}

    def read(self, record: Record) -> None:
        self.report.frames = frame = self.report.frames + 1
        if record.link_type not in LINK_TYPES:
            self.report.add(frame, Problem("file", f"link type {record.link_type} is not read"))
            return
        for layer in peel(*record):
            if isinstance(layer, list):
                self.report.add_stack(frame, layer)
            elif isinstance(layer, bytes):
                self._note(frame, protocols.read_isis(layer))
            elif layer.protocol == _RSVP:
                self._note(frame, protocols.read_rsvp(layer.payload))
            elif layer.protocol == ospf.PROTOCOL:
                self._note(frame, ospf.read_packet(layer.payload))
            elif layer.protocol == TCP and len(layer.payload) >= _TCP_HEADER.size:
                self._read_segment(frame, layer)

    def finish(self) -> None:
        for key in list(self._connections):
            self._close(key)

    def _read_segment(self, frame: int, packet: IpPacket) -> None:
        source, destination, sequence, offset, flags = _TCP_HEADER.unpack_from(packet.payload)
        key, data = (packet[:2], source, destination), packet.payload[4 * (offset >> 4) :]
        if flags & _SYN and key in self._connections:
            self._close(key)
        if flags & _RST:
            return
        if key not in self._connections:
            if (recognised := _recognise((source, destination), data)) is None:
                return
            if len(self._connections) >= MAX_CONNECTIONS:
                self._close(next(iter(self._connections)))
            first = Stream(sequence + bool(flags & _SYN))
            self._connections[key] = _Connection(*recognised, str(packet.source), first)
        if data:
            connection = self._connections[key]
            self._read_chunks(connection, connection.stream.add(frame, sequence, data))
        if packet.is_cut_short:
            cut = "segments are cut short; capture with a larger snap length, as by `tcpdump -s 0`"
            self.report.add(frame, Problem(self._connections[key].protocol, cut))

    def _close(self, key: object) -> None:
        connection = self._connections.pop(key)
        self._read_chunks(connection, connection.stream.drain())
        if connection.buffer:
            rest = f"the capture lacks the end of the last message from {connection.sender}"
            self.report.add(self.report.frames, Problem(connection.protocol, rest))

    def _read_chunks(self, connection: _Connection, chunks: Iterable[Chunk]) -> None:
        for frame, data, after_gap in chunks:
            if after_gap:
                connection.buffer.clear()
                missing = f"the capture lacks part of what {connection.sender} sent"
                self.report.add(frame, Problem(connection.protocol, missing))
            connection.buffer += data
            self._note(frame, connection.reader(connection.buffer, connection.sender))

    def _note(self, frame: int, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.report.add(frame, finding)


def _recognise(ports: tuple[int, int], data: bytes) -> tuple[str, Reader] | None:
    """BMP has no port of its own, and BGP may be on another."""
    if ldp_messages.PORT in ports:
        return "ldp", protocols.read_ldp
    if bgp_messages.PORT in ports or data.startswith(bgp_messages.MARKER):
        return "bgp", bgp.read_session
    if bgp.looks_like_bmp(data) and (bgp_messages.MARKER in data or data[5] == _BMP_INITIATION):
        return "bgp", bgp.read_bmp
    return None
