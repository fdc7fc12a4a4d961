"""The `txcache` command.

Commands import gRPC, psycopg and rich only once they run, so that each starts quickly.
"""

import sys
from typing import Annotated

import typer

from txcache_cli import daemons, demo, doctor, install, run, status, up
from txcache_core.errors import Error

app = typer.Typer(
    name="txcache",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks can show local variables, and ours hold passwords.
    pretty_exceptions_enable=False,
)

app.command()(demo.demo)
app.command(context_settings={"allow_interspersed_args": False})(run.run)
app.command()(up.up)
app.command()(daemons.pincushion)
app.command()(daemons.node)
app.command()(install.install_extension)
app.command()(doctor.doctor)
app.command()(status.status)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("txcache", version("txcache"))
        raise typer.Exit


@app.callback()
def _txcache(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A transactional cache for PostgreSQL. Start with `txcache demo`."""


def main() -> None:
    try:
        app(prog_name="txcache")
    except Error as error:
        sys.exit(f"Error: {error}")
