"""What the doctor reports, and how it is printed."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import typer


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"  # txcache works, but not as well as it could
    PROBLEM = "problem"  # nothing will be cached


@dataclass(frozen=True)
class Finding:
    check: str
    level: Level
    message: str
    fix: str | None = None
    sql: Sequence[str] = ()
    cost: str | None = None


_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.PROBLEM: "red"}
_MARGIN = " " * 9


def print_findings(findings: Sequence[Finding]) -> None:
    for finding in findings:
        label = typer.style(finding.level.ljust(len(_MARGIN)), fg=_COLOURS[finding.level])
        typer.echo(label + _paragraph(finding.message).lstrip())
        if finding.fix:
            typer.echo(_paragraph(f"Fix: {finding.fix}"))
        for statement in finding.sql:  # never wrapped, so that it can be pasted
            typer.secho(f"{_MARGIN}    {statement}", bold=True)
        if finding.cost:
            typer.echo(_paragraph(f"Cost: {finding.cost}"))

    counts = Counter(finding.level for finding in findings)
    typer.echo(f"\nProblems: {counts[Level.PROBLEM]}. Warnings: {counts[Level.WARNING]}.")


def _paragraph(text: str) -> str:
    lines = (textwrap.fill(line, 90, break_on_hyphens=False) for line in text.splitlines())
    return textwrap.indent("\n".join(lines), _MARGIN)
