"""The worked examples of Scully and Chlipala's Sqlcache paper, invalidation for invalidation."""

import pytest

from tests.extension.cases import table


def invalidated(probe, queries, write):
    reports = {name: probe.read(query) for name, query in queries.items()}
    commits = probe.write(write)
    return {name for name, report in reports.items() if report.is_hit_by(commits)}


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        ("INSERT INTO paper VALUES ('D', 'Dee', 1931)", {"all", 1931}),
        ("UPDATE paper SET year = 1932 WHERE title = 'A' AND year = 1930", {"all", 1930, 1932}),
    ],
    ids=["addPaper", "changeYear"],
)
def test_section_2(probe, write, expected):
    rows = "('A', 'Ay', 1930), ('B', 'Bee', 1931), ('C', 'Cee', 1933)"
    probe.write(table("paper", "title text PRIMARY KEY, author text, year int", rows, "year"))
    queries = {
        year: f"SELECT title, author FROM paper WHERE year = {year} ORDER BY title"
        for year in range(1930, 1935)
    }
    queries["all"] = "SELECT * FROM paper ORDER BY year, title"
    assert invalidated(probe, queries, write) == expected


@pytest.mark.parametrize(
    ("selected", "updated", "expected"),
    [("a", "a", {1}), ("b", "a", set()), ("a", "b", {1, 3}), ("b", "b", {1, 3})],
)
def test_section_3_2(probe, selected, updated, expected):
    probe.write(table("t", "a int, b int", "(10, 1), (20, 2), (30, 3)", index="b"))
    queries = {key: f"SELECT {selected} FROM t WHERE b = {key}" for key in range(5)}
    assert invalidated(probe, queries, f"UPDATE t SET {updated} = 3 WHERE b = 1") == expected
