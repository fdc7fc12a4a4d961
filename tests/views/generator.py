"""Random schemas, views and writes, for comparing maintained results with the database."""

from itertools import pairwise

KEYS = {
    "int": lambda n: str(n),
    "text": lambda n: f"'k\"{n}\\'",
    "numeric": lambda n: f"{n}.50",
    "date": lambda n: f"date '2020-01-01' + {n}",
    "timestamptz": lambda n: f"timestamptz '2020-01-01 00:00+05' + interval '{n} hours'",
    "char(4)": lambda n: f"'{n}'",
}
WORDS = ["'a'", "'B'", "'b'", "''", "'é'", "NULL"]
AMOUNTS = ["1", "1.0", "1.00", "-2.5", "'NaN'", "7", "NULL"]
SMALL = ["0", "1", "2", "3", "NULL"]
KEY_VALUES = 12


class Table:
    def __init__(self, name, chance):
        self.name, self._chance = name, chance
        self._key_type = chance.choice(list(KEYS))
        self.key = chance.choice([["id"], ["id"], ["part", "id"]])

    def create(self):
        chance, name = self._chance, self.name
        partitioned = chance.random() < 0.25
        statements = [
            f"CREATE TABLE {name} (id {self._key_type}, part int NOT NULL, link int, word text,"
            f" amount numeric, PRIMARY KEY ({', '.join(self.key)}))"
            + (" PARTITION BY HASH (id)" if partitioned else "")
        ]
        leaves = [f"{name}_{n}" for n in range(2)] if partitioned else [name]
        for remainder, leaf in enumerate(leaves if partitioned else []):
            statements.append(
                f"CREATE TABLE {leaf} PARTITION OF {name}"
                f" FOR VALUES WITH (MODULUS 2, REMAINDER {remainder})"
            )
        if chance.random() < 0.5:
            statements += [f"ALTER TABLE {leaf} REPLICA IDENTITY FULL" for leaf in leaves]
        if chance.random() < 0.5:
            statements.append(f"CREATE INDEX ON {name} (link)")
        return statements + [self._insert() for _ in range(8)]

    def write(self):
        chance, name = self._chance, self.name
        rows = chance.choice([f"id = {self._key()}", f"link = {chance.choice(SMALL)}"])
        new_key = self._key()
        return chance.choice(
            [
                self._insert(),
                self._insert(),
                self._insert(),
                f"DELETE FROM {name} WHERE {rows}",
                f"UPDATE {name} SET link = {chance.choice(SMALL)} WHERE {rows}",
                f"UPDATE {name} SET word = {chance.choice(WORDS)} WHERE {rows}",
                f"UPDATE {name} SET amount = {chance.choice(AMOUNTS)} WHERE {rows}",
                f"UPDATE {name} SET id = {new_key} WHERE id = {self._key()}"
                f" AND NOT EXISTS (SELECT FROM {name} WHERE id = {new_key})",
            ]
        )

    def _key(self):
        return KEYS[self._key_type](self._chance.randrange(KEY_VALUES))

    def _insert(self):
        values = [self._chance.choice(each) for each in (SMALL[:2], SMALL, WORDS, AMOUNTS)]
        return (
            f"INSERT INTO {self.name} VALUES ({self._key()}, {', '.join(values)})"
            " ON CONFLICT DO NOTHING"
        )


def view_over(tables, chance):
    """SQL with one parameter. Tables may repeat, and any ORDER BY is total."""
    sources = {alias: chance.choice(tables) for alias in "abc"[: chance.randint(1, 3)]}
    aliases = list(sources)

    def column(*names):
        return f"{chance.choice(aliases)}.{chance.choice(names)}"

    conditions = [
        chance.choice(
            [
                f"{a}.link = {b}.link",
                f"{a}.part = {b}.link",
                f"{a}.word IS NOT DISTINCT FROM {b}.word",
                f"({a}.link < {b}.link OR {a}.amount = {b}.amount)",
            ]
        )
        for a, b in pairwise(aliases)
    ]
    conditions.append(
        chance.choice(
            [
                f"{column('link', 'part')} = %s",
                f"coalesce({column('link')}, 9) > %s",
                f"({column('amount')} >= %s OR {column('word')} IS NULL)",
            ]
        )
    )
    outputs = [column("id", "link", "word", "amount", "*") for _ in range(chance.randint(1, 3))]
    tables_sql = ", ".join(f"{table.name} {alias}" for alias, table in sources.items())
    sql = f"SELECT {', '.join(outputs)} FROM {tables_sql} WHERE {' AND '.join(conditions)}"
    if chance.random() < 0.4:
        return sql
    sorts = [
        chance.choice([column("link", "word", "amount"), "1"])
        + chance.choice(["", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
        for _ in range(chance.randint(0, 2))
    ]
    sorts += [f"{alias}.{key}" for alias, table in sources.items() for key in table.key]
    return f"{sql} ORDER BY {', '.join(sorts)}"
