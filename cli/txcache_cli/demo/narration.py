"""How the demo tells what it measured."""

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from txcache_cli.demo.bank import ACCOUNTS, BALANCE_QUERY, TOTAL
from txcache_cli.demo.scenes import STALENESS, WRITE, WRITERS, Reads, Transfers, Write

_console = Console(highlight=False)

_FUNCTION = f"""\
@cache.cacheable
def balance(account):
    sql = "{BALANCE_QUERY}"
    return cache.execute(sql, (account,)).fetchone()[0]"""


def tell_reads(reads: Reads) -> None:
    _heading("1. A miss, then a hit")
    _show(_FUNCTION, style="cyan")
    table = _table(f"Reading {len(ACCOUNTS)} accounts", "Misses", "Hits", "Median transaction")
    for label, calls in (("The first time", reads.first), ("Again and again", reads.again)):
        time = f"{calls.median_microseconds:,.0f} µs"
        table.add_row(label, str(calls.misses), str(calls.hits), time)
    table.add_row("With no cache", "", "", f"{reads.uncached_median_microseconds:,.0f} µs")
    _show(table)


def tell_write(write: Write) -> None:
    _heading("2. A write invalidates only what it changed")
    _show("On a plain connection, which knows nothing of the cache:")
    _show(WRITE, style="cyan")
    recomputed = ", ".join(f"balance({key}) = {value}" for key, value in write.recomputed.items())
    _show(f"Of the {len(ACCOUNTS)} entries, {write.hits} still hit. Recomputed: {recomputed}.")


def announce_transfers(seconds: float) -> None:
    _heading("3. Cached values agree with each other")
    _show(
        f"For {seconds:g} s, {WRITERS} writers move money between the accounts while a reader adds "
        f"up the cached balances. The total must be {TOTAL:,}. Both caches may serve values up to "
        f"{STALENESS:g} s old."
    )


def tell_transfers(transfers: Transfers) -> None:
    columns = ("Totals", "Wrong", "Worst error", "Hit rate")
    table = _table(f"{transfers.committed:,} transfers", *columns)
    caches = {"txcache": transfers.txcache, "Expiry-time cache": transfers.expiring}
    for label, audits in caches.items():
        table.add_row(
            label,
            f"{audits.totals:,}",
            f"[bold {'red' if audits.wrong else 'green'}]{audits.wrong:,}",
            str(audits.worst_error),
            f"{audits.hit_rate:.0%}",
        )
    _show(table)
    _console.print("\nTry your own code: [bold]txcache run -- python app.py")


def _heading(text: str) -> None:
    _console.print(f"\n{text}", style="bold")


def _table(first: str, *numeric: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in numeric:
        table.add_column(header, justify="right")
    return table


def _show(content: str | Table, style: str = "") -> None:
    _console.print()
    _console.print(Padding(content, (0, 0, 0, 3), expand=False), style=style)
