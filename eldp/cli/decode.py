"""`decode`: what the routers in a packet capture push and advertise."""

from io import BufferedReader

import click

from eldp.cli.common import json_option, print_json, print_table


@click.command()
@click.argument("file", type=click.File("rb"))
@json_option
def decode(file: BufferedReader, as_json: bool) -> None:
    """List a capture's label stacks, ELC, ERLD and MSD.

    FILE is a pcap or pcapng, or - for standard input. LDP, IS-IS, OSPF, BGP, BGP-LS and RSVP-TE
    are read.
    """
    from eldp.audit.audit import audit
    from eldp.audit.capture_file import NotACapture

    try:
        report = audit(file).as_json()
    except NotACapture as error:
        raise NotACapture(f"{file.name}: {error}") from None
    if as_json:
        print_json(report)
        return
    click.echo(f"Frames: {report['frames']}")
    for title, key in (("Label stacks", "stacks"), ("Advertisements", "advertisements")):
        click.echo(f"\n{title}")
        print_table(report[key])
    if report["problems"]:
        click.echo("\nProblems")
        print_table(report["problems"])
    if report["omitted"]:
        click.echo(f"\n{report['omitted']:,} more findings are past the limit of the lists.")
