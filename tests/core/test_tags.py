"""Merging and coarsening may add hits, and never lose one."""

from itertools import product

from hypothesis import given
from hypothesis import strategies as st

from tests.core.models import any_hit, quick
from txcache_core import tags
from txcache_core.tag_index import TagIndex

relations, row_keys = st.integers(1, 3), st.integers(2, 6)
bits = st.integers(0, 7)
catalog_tags = st.integers(1, 3)


# These give records as docs/extension.md says that the extension does.
def row_change(relation, key, columns, signature):
    changed = columns << 1 or tags.ALL
    return [(tag, changed, signature) for tag in (relation << 32 | key, tags.rows_tag(relation))]


def scan(relation, key, columns, signature):
    tag = tags.rows_tag(relation) if key is None else relation << 32 | key
    return [(tag, columns << 1 | 1, signature), (tags.wide_tag(relation), 0b11, 0)]


commits = st.one_of(
    st.builds(row_change, relations, row_keys, bits, bits),
    st.builds(row_change, relations, row_keys, bits, st.just(tags.ALL)),
    st.builds(lambda r, c: [(tags.wide_tag(r), c, tags.ALL)], relations, st.sampled_from([2, 4])),
    st.builds(lambda tag: [(tag, tags.ALL, tags.ALL)], catalog_tags),
)
queries = st.one_of(
    st.builds(scan, relations, row_keys, bits, bits),
    st.builds(scan, relations, st.none() | row_keys, bits, st.just(0)),
    st.builds(lambda tag: [(tag, 1, 0)], catalog_tags),
)
ticks = st.lists(commits, min_size=4, max_size=12)
functions = st.lists(queries, min_size=4, max_size=12)
limits = st.integers(1, 16)


def merged(merge, batches, limit):
    return list(tags.unpack(merge([tags.pack(batch) for batch in batches], limit)))


@quick
@given(ticks, functions, limits)
def test_merged_writes_hit_all_that_any_commit_hit(tick, function, limit):
    writes = merged(tags.merge_writes, tick, limit)

    assert len({tag for tag, _, _ in writes}) == len(writes) <= limit
    for query in function:
        assert any_hit(writes, query) or not any(any_hit(commit, query) for commit in tick)


@quick
@given(ticks, functions, limits, limits)
def test_merged_reads_are_hit_by_all_that_hit_any_query(tick, function, limit, write_limit):
    reads = merged(tags.merge_reads, function, limit)

    assert tags.pack(reads).startswith(tags.READ_EVERYTHING)
    for commit in tick:
        if any(any_hit(commit, query) for query in function):
            assert any_hit(commit, reads)
            assert any_hit(merged(tags.merge_writes, tick, write_limit), reads)


@quick
@given(ticks, functions)
def test_within_the_limit_no_tag_is_widened(tick, function):
    writes = merged(tags.merge_writes, tick, 100)
    reads = merged(tags.merge_reads, function, 100)

    assert {tag for tag, _, _ in writes} == {tag for commit in tick for tag, _, _ in commit}
    assert sorted(reads) == sorted({(0, 1, 0)}.union(*function))


def test_two_writes_of_one_tag_merge_into_one_that_hits_what_either_did():
    records = [(tags.rows_tag(1), *masks) for masks in product(range(4), repeat=2)]

    for first, second in product(records, repeat=2):
        (write,) = merged(tags.merge_writes, [[first], [second]], 1)
        for read in records:
            assert any_hit([write], [read]) or not any_hit([first, second], [read])


def test_only_the_most_crowded_table_is_coarsened():
    crowded, quiet = range(2, 102), 5
    tick = [row_change(1, key, 1, 0) for key in crowded] + [row_change(2, quiet, 1, 0)]
    function = [scan(1, key, 1, 0) for key in crowded] + [scan(2, quiet, 1, 0)]

    writes, reads = merged(tags.merge_writes, tick, 10), merged(tags.merge_reads, function, 10)

    assert len(reads) <= 10
    assert any_hit(writes, scan(1, 999, 1, 0)) and not any_hit(writes, scan(2, 999, 1, 0))
    assert any_hit(row_change(1, 999, 1, 0), reads) and not any_hit(row_change(2, 999, 1, 0), reads)


@quick
@given(ticks, functions, st.sets(st.integers(0, 11)))
def test_the_index_finds_exactly_the_readers_that_a_scan_would(tick, function, leaving):
    index, readers = TagIndex(), dict(enumerate(function))
    for reader, query in readers.items():
        index.add(reader, tags.pack(query * 2))
    for reader in leaving & readers.keys():
        index.remove(reader, tags.pack(readers.pop(reader) * 2))

    for commit in tick:
        hit = {reader for reader, query in readers.items() if any_hit(commit, query)}
        assert set(index.hit_by(tags.pack(commit))) == hit

    for reader, query in readers.items():
        index.remove(reader, tags.pack(query))
    assert index.size == 0
