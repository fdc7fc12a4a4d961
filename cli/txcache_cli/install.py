"""`txcache install-extension`"""

import shutil
from pathlib import Path
from typing import Annotated

from typer import Option

from txcache_cli import extension, options, terminal
from txcache_cli.installation import Installation
from txcache_core.errors import Error


def install_extension(
    pg_config: Annotated[
        str,
        Option(envvar="TXCACHE_PG_CONFIG", metavar="PATH", help="The server's pg_config."),
    ] = "pg_config",
    as_json: options.Json = False,
) -> None:
    """Build the extension, install it in PostgreSQL, and print the settings it needs."""
    terminal.show_progress()
    installation = Installation.from_pg_config(pg_config)
    settings = extension.required_settings(installation)
    library = _install(extension.build(installation), installation.pkglibdir)

    if as_json:
        terminal.print_json(
            {"library": str(library), "server": installation.version, "settings": settings}
        )
        return
    print(f"Installed {library} for {installation.version}.\n")
    print("Put these in postgresql.conf, keeping any libraries that it lists already:\n")
    for name, value in settings.items():
        print(f"    {name} = '{value}'")
    print("\nThen restart PostgreSQL, and check the result with `txcache doctor --dsn DSN`.")


def _install(built: Path, folder: Path) -> Path:
    # Writing over a library in place would crash the servers that have it loaded.
    library = folder / built.name
    partial = library.with_suffix(".partial")
    try:
        shutil.copyfile(built, partial)
        partial.chmod(0o755)
        partial.replace(library)
    except OSError as error:
        raise Error(
            f"Cannot write to {folder}: {error.strerror}. The library is built, so finish with:\n"
            f"    sudo install -m 755 {built} {folder}"
        ) from error
    return library
