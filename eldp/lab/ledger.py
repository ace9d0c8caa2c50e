"""A record on disk of what a lab made, so that it can be removed even after a crash."""

import contextlib
import fcntl
import os
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from eldp.errors import EldpError
from eldp.lab.waiting import wait_for
from eldp.liveness.handle import MODULE

ROOT = Path("/run/eldp-lab")


class Ledger:
    """A lab's folder. Its owner holds a lock on it, which the kernel drops if the owner dies."""

    def __init__(self, name: str) -> None:
        self.folder = ROOT / name
        self._lock: int | None = None

    def create(self) -> None:
        """Takes the name, first removing what dead labs left behind."""
        with _locked_root():
            for other in (Ledger(folder.name) for folder in ROOT.iterdir()):
                if not other.kept and other._try_lock():
                    other._remove()
            try:
                self.folder.mkdir()
            except FileExistsError:
                raise EldpError(f'the lab "{self.folder.name}" is already up') from None
            self._try_lock()

    @property
    def kept(self) -> bool:
        return (self.folder / "keep").exists()

    def keep(self) -> None:
        """Lets the lab outlive its owner."""
        (self.folder / "keep").touch()

    def note_namespace(self, name: str) -> None:
        self._append("namespaces", name)

    def note_process(self, pid: int) -> None:
        if started := _start_time(pid):
            self._append("processes", f"{pid} {started}")

    def remove(self) -> None:
        """Ends the lab's processes, and removes its namespaces and files."""
        interrupts = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
        before = signal.pthread_sigmask(signal.SIG_BLOCK, interrupts)
        try:
            with _locked_root():
                self._remove()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def _remove(self) -> None:
        noted = map(str.split, self._read("processes"))
        _end([(int(pid), started) for pid, started in noted], os.killpg)
        _end(list(self._liveness_processes()), os.kill)  # now that no daemon would start another
        script = "".join(f"netns delete {name}\n" for name in self._read("namespaces"))
        command = ["ip", "-force", "-batch", "-"]
        subprocess.run(command, input=script, text=True, capture_output=True, process_group=0)
        shutil.rmtree(self.folder, ignore_errors=True)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _liveness_processes(self) -> Iterator[tuple[int, str | None]]:
        """They have sessions of their own, and are known by the namespaces that they run in."""
        paths = (Path("/run/netns", name) for name in self._read("namespaces"))
        namespaces = [path.stat() for path in paths if path.exists()]
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                started, namespace = _start_time(int(process.name)), (process / "ns/net").stat()
                inside = any(os.path.samestat(namespace, own) for own in namespaces)
                if inside and MODULE.encode() in (process / "cmdline").read_bytes().split(b"\0"):
                    yield int(process.name), started

    def _try_lock(self) -> bool:
        handle = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            return False
        self._lock = handle
        return True

    def _append(self, file: str, line: str) -> None:
        with (self.folder / file).open("a") as stream:
            print(line, file=stream)

    def _read(self, file: str) -> list[str]:
        path = self.folder / file
        return path.read_text().splitlines() if path.exists() else []


@contextlib.contextmanager
def _locked_root() -> Iterator[None]:
    ROOT.mkdir(exist_ok=True)
    handle = os.open(ROOT, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _end(processes: list[tuple[int, str | None]], kill: Callable[[int, int], None]) -> None:
    def alive() -> list[int]:  # the start time tells a process from a later one with its id
        return [pid for pid, started in processes if started and _start_time(pid) == started]

    for pid in alive():
        with contextlib.suppress(ProcessLookupError):
            kill(pid, signal.SIGKILL)
    wait_for(lambda: not alive(), "the lab's processes to end")


def _start_time(pid: int) -> str | None:
    """None once the process has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] in "ZX" else fields[19]
