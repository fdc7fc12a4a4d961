"""Runs the doctor's checks in order."""

from contextlib import closing

import psycopg

from txcache_cli.doctor.database import Database
from txcache_cli.doctor.findings import Finding, Level
from txcache_cli.doctor.privileges import check_privileges
from txcache_cli.doctor.server import check_server
from txcache_cli.doctor.tables import check_replica_identities


def examine(dsn: str, pincushion: str | None, secret: str | None) -> list[Finding]:
    try:
        with closing(
            psycopg.connect(dsn, connect_timeout=10, prepare_threshold=None)
        ) as connection:
            database = Database(connection)
            return [
                *check_server(database),
                *check_privileges(database, dsn),
                check_replica_identities(database),
            ]
    except psycopg.Error as error:
        message = f"Cannot examine the database: {error}"
        fix = "Check that it is running, and that --dsn or TXCACHE_DSN is right."
        return [Finding("connection", Level.PROBLEM, message, fix)]
