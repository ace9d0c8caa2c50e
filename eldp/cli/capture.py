"""`capture`: the packets that an ingress marked for sampling, as they pass this router."""

import contextlib
import json
import time
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import click

from eldp.cli.common import ask, cell, state_dir_option, time_of_day
from eldp.model.labels import format_stack
from eldp.model.packet import Frame
from eldp.model.pcap import PCAP_HEADER, pcap_record


def _samples(last: int, duration: float | None) -> Iterator[dict[str, Any]]:
    started = time.monotonic()
    while duration is None or time.monotonic() - started < duration:
        answer = ask("samples", after=last)
        yield from answer["samples"]
        last = answer["last"]


def _line(sample: dict[str, Any], frame: Frame) -> str:
    when = time_of_day(sample["time"])
    ip = frame.ip
    payload = f"{ip.source} > {ip.destination} protocol {ip.protocol}" if ip else "not IP"
    return (
        f"{when} {cell(sample['dev'])} EL {sample['el']} slice {cell(sample['slice'])} "
        f"out [{format_stack(frame.labels)}] {payload}, {sample['length']} bytes"
    )


@click.command()
@click.option("-c", "--count", type=click.IntRange(1), help="Stop after this many packets.")
@click.option("-t", "--duration", type=click.FloatRange(0), help="Stop after this many seconds.")
@click.option("-w", "--write", type=click.File("wb", lazy=False), help="Write pcap here, or to -.")
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each packet.")
@state_dir_option
def capture(
    count: int | None, duration: float | None, write: IO[bytes] | None, as_json: bool
) -> None:
    """Print or save the sampled packets, as they leave this router."""
    last = ask("samples")["last"]
    if write:
        write.write(PCAP_HEADER)
    click.echo("capturing", err=True)
    with contextlib.suppress(KeyboardInterrupt):
        for sample in islice(_samples(last, duration), count):
            data = bytes.fromhex(sample["frame"])
            frame = Frame.decode(data)
            if write:
                write.write(pcap_record(sample["time"], data, sample["length"]))
                write.flush()
            elif as_json:
                click.echo(json.dumps(sample | {"labels": frame.labels}))
            else:
                click.echo(_line(sample, frame))
