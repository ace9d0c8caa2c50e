"""Loads bench/tester.c, and tells it what to send."""

import functools
import time
from pathlib import Path

from bench.roles import Role
from eldp.datapath.compiler import Compiled, compile_file
from eldp.datapath.libbpf import Program, possible_cpus
from eldp.datapath.linker import link
from eldp.datapath.settings import Settings
from eldp.datapath.store import Store
from eldp.model.packet import Frame


@functools.cache
def compile_beside_eldp(name: str) -> Compiled:
    return compile_file(Path(__file__).with_name(name), Settings().defines(in_line=True))


class Tester:
    def __init__(self) -> None:
        self._compiled = compile_beside_eldp("tester.c")
        self._store = store = Store(self._compiled)
        self.maps = store.maps
        self._jobs, self._samples = store.array("jobs"), store.array("samples")

    def program(self, name: str) -> Program:
        return link(self._compiled, name, self.maps, self._store.counters)

    def set(self, **fields: object) -> None:
        self._jobs.publish(0, **(self._jobs.read(0) | fields))

    def allow(self, packets: int, seconds: float) -> None:
        """Bounds the loop, counting from now."""
        self.maps["turns"].put(bytes(4), bytes(8 * possible_cpus()))
        self.set(budget=packets, deadline=time.monotonic_ns() + int(seconds * 1e9))

    def send(self, role: Role, mac: bytes) -> bytes:
        """Switches to this role's frames, and returns one."""
        frame = role.frame._replace(destination=mac).encode()
        words = [int.from_bytes(frame[at : at + 8], "little") for at in range(0, len(frame), 8)]
        rest = frame[role.flow_at + len(role.flows[0]) : role.flow_at + 8]
        flows = [int.from_bytes(flow + rest, "little") for flow in role.flows]
        self.set(frame=words, length=len(frame), flow_at=role.flow_at, flows=flows)
        return frame

    def turns(self) -> int:
        return sum(memoryview(self.maps["turns"].get(bytes(4)) or b"").cast("Q"))

    def take_samples(self) -> list[Frame]:
        """Clears only the lengths, since the tester may be in the middle of writing a frame."""
        samples = self._samples
        rows = [samples.read(index) for index in range(len(samples))]
        for index in range(len(samples)):
            samples.raw(index)[:4] = bytes(4)
        return [Frame.decode(row["frame"][: row["length"]]) for row in rows if row["length"]]
