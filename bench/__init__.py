"""Benchmarks. Each compares its contenders within one run; `python -m bench --help` lists them."""
