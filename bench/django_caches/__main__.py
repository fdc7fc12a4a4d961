"""python -m bench.django_caches [--quick]"""

import argparse

from bench.django_caches import measure
from bench.django_caches.workload import STALENESS


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare caches on one Django workload.")
    parser.add_argument("--quick", action="store_true", help="a smaller shop and shorter rounds")
    parser.add_argument("--orm-writes", type=float, default=0.04, help="share of operations")
    parser.add_argument("--outside-writes", type=float, default=0.01, help="share of operations")
    options = parser.parse_args()
    if min(options.orm_writes, options.outside_writes) < 0 or (
        options.orm_writes + options.outside_writes >= 1
    ):
        parser.error("the shares of writes must not be negative, and must add up to less than 1")

    results = measure(**vars(options))
    print("| Cache | Operations/s | Range of rounds | CPU per operation | Wrong | Late | Reads |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, each in results.items():
        speed = f"{each.median:,.0f} | {min(each.rates):,.0f} to {max(each.rates):,.0f}"
        answers = f"{each.wrong:,} | {each.late:,} | {each.reads:,}"
        print(f"| {name} | {speed} | {each.cpu_seconds * 1e6:,.0f} µs | {answers} |")
    print(
        f"\nWrong: matches no state of the last {STALENESS:g} s that has the client's own writes."
        "\nLate: matches such a state, but not the newest. CPU is the client process's."
    )


if __name__ == "__main__":
    main()
