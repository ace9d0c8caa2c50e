"""`explain`: which EL and path a flow or a stack gets."""

import re

import click

from eldp.cli.common import ask, cell, json_option, print_json, state_dir_option

_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "dccp": 33, "icmpv6": 58, "sctp": 132, "udplite": 136}


def _protocol(_: click.Context, __: click.Parameter, value: str) -> int:
    if value.lower() in _PROTOCOLS:
        return _PROTOCOLS[value.lower()]
    if not value.isdecimal():
        raise click.BadParameter(f"use a number, or one of {', '.join(_PROTOCOLS)}")
    return int(value)


def _stack(_: click.Context, __: click.Parameter, value: str | None) -> list[int]:
    words = re.findall(r"[^\s,/]+", (value or "").upper().replace("ELI", "7"))
    if not all(word.isdecimal() for word in words):
        raise click.BadParameter("write the stack from the top, like 16009,ELI,54321")
    return list(map(int, words))


@click.command()
@click.option("--src", metavar="ADDRESS", help="The flow's source.")
@click.option("--dst", metavar="ADDRESS", help="The flow's destination.")
@click.option("--protocol", "--proto", default="udp", show_default=True, callback=_protocol)
@click.option("--sport", type=int, help="The source port.")
@click.option("--dport", type=int, help="The destination port.")
@click.option("--dscp", type=int)
@click.option("--flow-label", type=int, help="IPv6's.")
@click.option("--labels", metavar="STACK", callback=_stack, help="Such as 16009,ELI,54321.")
@click.option("--el-ttl", type=int, help="The EL's TTL field, which holds its control bits.")
@click.option("--ttl", type=int)
@click.option("--size", type=int, help="Of the IP packet.")
@click.option("--dev", help="The interface that it arrives on.")
@json_option
@state_dir_option
def explain(as_json: bool, **packet: object) -> None:
    """Ask the loaded program which EL and path a flow or a label stack gets, and why."""
    answer = ask("explain", **packet)
    if as_json:
        print_json(answer)
        return
    for name, value in answer.items():
        if value is not None:
            click.echo(f"{name.replace('_', ' '):14} {cell(value)}")
