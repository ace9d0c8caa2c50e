"""`run`, `check`, `reload` and `detach`."""

from pathlib import Path

import click

from eldp.cli.common import ask, printable, state_dir, state_dir_option, warn

config_option = click.option(
    "-c",
    "--config",
    "file",
    type=click.Path(path_type=Path),
    default="/etc/eldp/eldp.toml",
    show_default=True,
    help="The configuration file.",
)


@click.command()
@config_option
@click.option("-v", "--verbose", is_flag=True, help="Log details too.")
@state_dir_option
def run(file: Path, verbose: bool) -> None:
    """Run the daemon in the foreground. Forwarding outlives it."""
    from eldp.daemon import daemon, systemd
    from eldp.state import State

    systemd.set_up_logging(verbose)
    daemon.run(file, State(state_dir()))


@click.command()
@config_option
@click.option("--offline", is_flag=True, help="Do not check interfaces against this host's.")
@state_dir_option
def check(file: Path, offline: bool) -> None:
    """Validate a configuration, changing nothing. Needs no root."""
    from eldp.config.load import load_config

    if offline:
        config = load_config(file)
    else:
        from eldp.daemon.check import check_on_host
        from eldp.kernel.watch import read_links

        config = load_config(file, read_links().own_names())
        check_on_host(config, Path(state_dir()))
    warn(config.warnings)
    fecs = sum(map(len, config.routes.fecs.values()))
    click.echo(f"{printable(str(file))}: valid; FECs: {fecs}, labels: {len(config.routes.labels)}")


@click.command()
@state_dir_option
def reload() -> None:
    """Apply the configuration file again, whole or not at all."""
    warn(ask("reload")["warnings"])
    click.echo("reloaded")


@click.command()
@state_dir_option
def detach() -> None:
    """Stop forwarding, and remove all that eldp added to the host."""
    from eldp.daemon import detach
    from eldp.state import State

    count = detach.detach(State(state_dir()))
    click.echo("detached" if count else "nothing was attached")
