"""Options that several commands share."""

from typing import Annotated

from typer import Option

Json = Annotated[bool, Option("--json", envvar="TXCACHE_JSON", help="Print JSON.")]

Nodes = Annotated[int, Option(envvar="TXCACHE_NODES", min=0, help="How many cache nodes to start.")]

EmbeddedPgConfig = Annotated[
    str | None,
    Option(
        envvar="TXCACHE_PG_CONFIG",
        metavar="PATH",
        help="Start the PostgreSQL that this pg_config belongs to, not the embedded one.",
    ),
]
