"""The auction's plots."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.auction.turns import Outcome

_OURS, _OTHERS = "#1f6feb", "#9aa4af"
_CAUSES = {
    "compulsory": "#9aa4af",
    "staleness": "#1f6feb",
    "capacity": "#e3a008",
    "consistency": "#d1242f",
    "bypass": "#57ab5a",
}


def throughput(rates: Mapping[str, Sequence[float]], folder: Path) -> None:
    figure = Figure(figsize=(7.5, 2.6), layout="constrained")
    axes = figure.subplots()
    for name, rounds in reversed(list(rates.items())):
        median = statistics.median(rounds)
        error = [[median - min(rounds)], [max(rounds) - median]]
        bars = axes.barh(name, median, xerr=error, color=_OURS if "txcache" in name else _OTHERS)
        axes.bar_label(bars, fmt="{:,.0f}", padding=4)
    axes.set_xlabel("Requests a second on the auction site, 15% writes")
    axes.margins(x=0.1)
    _save(figure, folder / "auction.png")


def sweeps(
    by_size: Mapping[int, Outcome],
    by_staleness: Mapping[float, Outcome],
    base: Outcome,
    folder: Path,
) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (size, hits), (staleness, misses) = figure.subplots(2, 2)
    memory = "Near cache of each worker, MiB (30 s of staleness)"
    _line(
        size,
        memory,
        "Throughput against no cache",
        {k: o.rate / base.rate for k, o in by_size.items()},
    )
    _line(hits, memory, "Hit rate, %", {k: 100 * o.hit_rate for k, o in by_size.items()})
    speedups = {limit: outcome.rate / base.rate for limit, outcome in by_staleness.items()}
    _line(staleness, f"Staleness, s ({max(by_size)} MiB)", "Throughput against no cache", speedups)
    for axes in (size, staleness):
        axes.axhline(1, color=_OTHERS, linestyle="--")

    outcomes = {f"{k} MiB\n30 s": o for k, o in by_size.items()}
    outcomes |= {f"{max(by_size)} MiB\n{k:g} s": o for k, o in reversed([*by_staleness.items()])}
    stacked = [0.0] * len(outcomes)
    for cause, color in _CAUSES.items():
        shares = [100 * each.counts[cause] / each.counts["misses"] for each in outcomes.values()]
        misses.bar(list(outcomes), shares, bottom=stacked, color=color, label=cause)
        stacked = [below + share for below, share in zip(stacked, shares, strict=True)]
    misses.set_ylabel("Misses by cause, %")
    misses.tick_params(axis="x", labelsize=7)
    misses.legend(ncols=5, fontsize=7, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    _save(figure, folder / "sweeps.png")


def _line(axes: Any, x_label: str, y_label: str, points: Mapping[Any, float]) -> None:
    axes.plot(list(points), list(points.values()), marker="o", color=_OURS)
    axes.set(
        xscale="log", xlabel=x_label, ylabel=y_label, ylim=(0, 1.15 * max(1, *points.values()))
    )
    axes.set_xticks(list(points), [f"{x:g}" for x in points])
    axes.minorticks_off()


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
