"""`completion`: the script that teaches a shell eldp's commands and options."""

import click

_SHELLS = ("bash", "zsh", "fish")


@click.command()
@click.argument("shell", type=click.Choice(_SHELLS, case_sensitive=False))
def completion(shell: str) -> None:
    """Print a shell's completion script.

    For bash, add to ~/.bashrc: eval "$(eldp completion bash)"
    """
    from click.shell_completion import BashComplete, FishComplete, ZshComplete

    kind = dict(zip(_SHELLS, (BashComplete, ZshComplete, FishComplete), strict=True))[shell]
    root = click.get_current_context().find_root().command
    click.echo(kind(root, {}, "eldp", "_ELDP_COMPLETE").source())
