"""Loads bench/tester.c, and tells it what to send."""

import functools
import time
from pathlib import Path

from bench.roles import Role
from eldp.datapath.compiler import Compiled, compile_file
from eldp.datapath.libbpf import Program
from eldp.datapath.linker import link
from eldp.datapath.maps import Array, Counters, make_map
from eldp.datapath.settings import Settings
from eldp.model.packet import Frame


@functools.cache
def compile_beside_eldp(name: str) -> Compiled:
    return compile_file(Path(__file__).with_name(name), Settings().defines())


class Tester:
    def __init__(self) -> None:
        self._compiled = compile_beside_eldp("tester.c")
        self.maps = {name: make_map(spec) for name, spec in self._compiled.maps.items()}
        jobs, samples, turns = (self.maps[name] for name in ("jobs", "samples", "turns"))
        assert (
            isinstance(jobs, Array) and isinstance(samples, Array) and isinstance(turns, Counters)
        )
        self._jobs, self._samples, self._turns = jobs, samples, turns

    def program(self, name: str) -> Program:
        return link(self._compiled, name, self.maps)

    def set(self, **fields: object) -> None:
        self._jobs.publish(0, **(self._jobs.read(0) | fields))

    def allow(self, packets: int, seconds: float) -> None:
        """Bounds the loop, counting from now."""
        self._turns.clear(0)
        self.set(budget=packets, deadline=time.monotonic_ns() + int(seconds * 1e9))

    def send(self, role: Role, mac: bytes) -> bytes:
        """Switches to this role's frames, and returns one."""
        frame = role.frame._replace(destination=mac).encode()
        words = [int.from_bytes(frame[at : at + 8], "little") for at in range(0, len(frame), 8)]
        flows = [int.from_bytes(flow, "little") for flow in role.flows]
        self.set(frame=words, length=len(frame), flow_at=role.flow_at, flows=flows)
        return frame

    def turns(self) -> int:
        return self._turns.total(0)[0]

    def take_samples(self) -> list[Frame]:
        rows = [self._samples.read(index) for index in self._samples.used()]
        self._samples.bytes[:] = bytes(len(self._samples.bytes))
        return [Frame.decode(row["frame"][: row["length"]]) for row in rows if row["length"]]
