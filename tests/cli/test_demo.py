import json


def test_the_demo_shows_what_it_claims(cli):
    result = cli("demo", "--json")
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)

    first, again = report["reads"]["first"], report["reads"]["again"]
    assert (first["misses"], first["hits"]) == (20, 0)
    assert (again["misses"], again["hits"]) == (0, 500)
    assert report["write"] == {"hits": 19, "recomputed": {"7": 150}}

    transfers = report["transfers"]
    assert transfers["txcache"]["wrong"] == 0
    assert transfers["txcache"]["hit_rate"] > 0
    assert transfers["expiring"]["wrong"] > 0
