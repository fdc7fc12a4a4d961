"""The auction's plots."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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


class Point(NamedTuple):
    outcome: Outcome
    rate_with_no_cache: float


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


def sweeps(by_size: Mapping[int, Point], by_staleness: Mapping[float, Point], folder: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (size, hits), (staleness, misses) = figure.subplots(2, 2)
    memory = "Near cache of each worker, MiB (30 s of staleness)"
    _speed_ups(size, memory, by_size)
    _line(hits, memory, "Hit rate, %", {k: 100 * p.outcome.hit_rate for k, p in by_size.items()})
    _speed_ups(staleness, f"Staleness, s ({max(by_size)} MiB)", by_staleness)

    points = {f"{k} MiB\n30 s": p for k, p in by_size.items()}
    points |= {f"{max(by_size)} MiB\n{k:g} s": p for k, p in reversed([*by_staleness.items()])}
    outcomes = {name: point.outcome for name, point in points.items()}
    stacked = [0.0] * len(outcomes)
    for cause, color in _CAUSES.items():
        shares = [100 * each.counts[cause] / each.counts["misses"] for each in outcomes.values()]
        misses.bar(list(outcomes), shares, bottom=stacked, color=color, label=cause)
        stacked = [below + share for below, share in zip(stacked, shares, strict=True)]
    misses.set_ylabel("Misses by cause, %")
    misses.tick_params(axis="x", labelsize=7)
    misses.legend(ncols=5, fontsize=7, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    _save(figure, folder / "sweeps.png")


def _speed_ups(axes: Any, x_label: str, points: Mapping[Any, Point]) -> None:
    ratios = {x: point.outcome.rate / point.rate_with_no_cache for x, point in points.items()}
    _line(axes, x_label, "Throughput against no cache", ratios)
    axes.axhline(1, color=_OTHERS, linestyle="--")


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
