"""Notices a driver that has accepted the program and does not run it.

The program marks each port on which it passes a frame to the kernel. So if the kernel gets a frame
from a port that has no mark, that frame has gone round the program.
"""

import contextlib
from collections.abc import Iterator
from functools import partial

from eldp.config.load import Config
from eldp.datapath.maps import Array
from eldp.kernel.arrivals import Tap, received_frames
from eldp.model.notice import Level, Notice
from eldp.router.core import Core
from eldp.router.scheduler import Job, Priority
from eldp.router.service import Row, Service
from eldp.steps import Steps, blocking


class Hearing(Service[Core]):
    """A port with frames and no mark is tapped, until its next frames show where they go."""

    def __init__(self, node: Core) -> None:
        super().__init__(node)
        self._marks: Array | None = None
        self._received: dict[str, int] = {}
        self._taps: dict[int, Tap] = {}
        self._generic: set[int] = set()
        self._sound: set[int] = set()
        self._deaf: set[int] = set()
        self._job: Job | None = None

    async def configure(self, config: Config) -> None:
        job = self.node.scheduler.job
        self._job = self._job or job("listening to ports", Priority.AUDIT, self._listen, share=0.02)
        self.node.on_tick.connect(self._tick)

    async def stop(self, *, withdraw: bool) -> None:
        self.node.on_tick.disconnect(self._tick)

    def rows(self, table: str) -> Iterator[Row]:
        text = "its driver has accepted the XDP program, but gives its frames to the kernel"
        for ifindex in list(self._deaf) if table == "notices" else ():
            if link := self.node.host.link_at(ifindex):
                yield Notice(Level.ERROR, link.name, text, 'set node.xdp = "generic"').row()

    def _tick(self, _: None) -> None:
        if self._job:
            self._job.wake()

    def _listen(self) -> Steps[None]:
        before = self._received
        if self.node.forwarder.attachments.modes.keys() - self._sound - self._generic:
            self._received = yield from blocking(received_frames)
        links = self.node.host.links
        busy = {
            links[name].index
            for name, frames in self._received.items()
            if frames > before.get(name, frames) and name in links
        }
        undecided = self._judge(busy)
        for ifindex in self._taps.keys() - undecided:
            yield from blocking(self._taps.pop(ifindex).close)
        untapped = (busy & undecided) - self._taps.keys()
        for link in filter(None, map(self.node.host.link_at, untapped)):
            with contextlib.suppress(OSError):  # it has gone
                self._taps[link.index] = yield from blocking(partial(Tap, link.name))
        if untapped:  # only what comes from now on can have met the tap
            self._received = yield from blocking(received_frames)

    def _judge(self, busy: set[int]) -> set[int]:
        """`busy` have received frames since the last call. Returns the ports still in question."""
        forwarder, marks = self.node.forwarder, self.node.dataplane.store.array("heard")
        known, self._marks = self._marks, marks
        if forwarder.rebuilding or marks is not known:  # a frame may have marked other maps
            return set()
        modes = forwarder.attachments.modes
        native = {ifindex for ifindex, mode in modes.items() if mode == "native"}
        for ifindex in native & self._generic:
            marks.words[ifindex % len(marks)] = 0
        self._generic = modes.keys() - native
        # The taps are read first, since a frame's mark comes before its copy.
        seen = {ifindex for ifindex, tap in self._taps.items() if tap.has_seen_a_frame()}
        marked = {ifindex for ifindex in native if marks.words[ifindex % len(marks)]}
        forwarding = (busy & self._taps.keys()) - seen
        self._sound = (self._sound | marked | forwarding) & native
        self._deaf = ((self._deaf | seen) & native) - self._sound
        return native - self._sound - self._deaf
