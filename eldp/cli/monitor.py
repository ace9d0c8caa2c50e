"""`monitor`: live packets, forwarded or dropped."""

import contextlib
import json
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import click

from eldp.cli.common import cell, exit_on_termination, state_dir, state_dir_option, time_of_day
from eldp.control import answers
from eldp.model.labels import format_stack
from eldp.model.pcap import Pcapng

Row = dict[str, Any]


def _fate(packet: Row) -> str:
    words = [packet["verdict"], packet["reason"]]
    if path := packet["path"]:
        words += [path["via"] and f"via {path['via']}", f"dev {cell(path['dev'])}"]
    if packet["stack"]:
        words.append(f"[{format_stack(packet['stack'])}]")
    return " ".join(filter(None, words))


def _line(packet: Row) -> str:
    words = [
        time_of_day(packet["time"]),
        cell(packet["dev"]),
        packet["labels"] and f"[{format_stack(packet['labels'])}]",
        packet["src"] and f"{packet['src']} > {packet['dst']} protocol {packet['protocol']}",
        f"length {packet['length']}",
        packet["entropy_label"] and f"EL {packet['entropy_label']}",
    ]
    return f"{' '.join(filter(None, words))}: {_fate(packet)}"


class _Watch:
    """Asks the daemon as it is made, so that a refusal comes before any output."""

    def __init__(self, wanted: Row) -> None:
        self.shown = self.missed = 0
        self._answers = answers(state_dir(), "monitor", **wanted)
        next(self._answers)

    def __iter__(self) -> Iterator[Row]:
        for answer in self._answers:
            self.missed = answer["missed"]
            for packet in answer["packets"]:
                self.shown += 1
                yield packet


@click.command()
@click.option("--drops", is_flag=True, help="Only those that are dropped.")
@click.option("--label", type=int, metavar="N", help="That arrive or leave with this label.")
@click.option("--el", type=int, metavar="N", help="That arrive or leave with this entropy label.")
@click.option("--dev", metavar="DEV", help="That arrive on this interface.")
@click.option("--prefix", metavar="PREFIX", help="From or to an address in this prefix.")
@click.option("--rate", type=int, metavar="N", help="At most this many a second. Default: 1000.")
@click.option("-c", "--count", type=click.IntRange(1), help="Stop after this many packets.")
@click.option("-w", "--write", type=click.File("wb"), help="Write pcapng here, or to -.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each packet.")
@state_dir_option
def monitor(count: int | None, write: IO[bytes] | None, as_json: bool, **wanted: object) -> None:
    """Show live packets, with the path that each takes or the reason why it is dropped."""
    exit_on_termination()
    watch = _Watch(wanted)
    file = Pcapng(write) if write else None
    click.echo("monitoring", err=True)
    try:
        with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
            for packet in islice(watch, count):
                if file:
                    frame, dev = bytes.fromhex(packet["frame"]), packet["dev"] or "?"
                    file.add(packet["time"], dev, frame, packet["length"], _fate(packet))
                else:
                    click.echo(json.dumps(packet) if as_json else _line(packet))
    finally:
        click.echo(f"{watch.shown} shown, {watch.missed} missed", err=True)
