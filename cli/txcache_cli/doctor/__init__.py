"""`txcache doctor`"""

from dataclasses import asdict
from typing import Annotated

from typer import Exit, Option

from txcache_cli import daemons, options, terminal
from txcache_cli.doctor.findings import Level, print_findings


def doctor(
    dsn: Annotated[
        str, Option(envvar="TXCACHE_DSN", help="The database, as the pincushion connects to it.")
    ],
    pincushion: Annotated[
        str | None,
        Option(envvar="TXCACHE_PINCUSHION", metavar="HOST:PORT", help="Check this pincushion too."),
    ] = None,
    secret: daemons.Secret = None,
    secret_file: daemons.SecretFile = None,
    tls_ca: daemons.TlsCa = None,
    tls_cert: daemons.TlsCert = None,
    tls_key: daemons.TlsKey = None,
    as_json: options.Json = False,
) -> None:
    """Check a database and a deployment, and print the fix for each finding. Changes nothing."""
    from txcache_cli.doctor.examination import examine
    from txcache_cli.doctor.pincushion import Deployment
    from txcache_protos.security import Secrets, Security, Tls

    deployment = None
    if pincushion:
        security = Security(Secrets(secret, secret_file), Tls(tls_ca, tls_cert, tls_key))
        deployment = Deployment(pincushion, security)
    findings = examine(dsn, deployment)
    healthy = all(finding.level != Level.PROBLEM for finding in findings)
    if as_json:
        terminal.print_json({"healthy": healthy, "findings": [asdict(each) for each in findings]})
    else:
        print_findings(findings)
    raise Exit(0 if healthy else 1)
