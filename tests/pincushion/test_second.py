import pytest

import txcache
from txcache_cli.embedded.stack import Stack


def test_a_second_pincushion_with_another_secret_says_why_it_cannot_start(stack):
    with pytest.raises(txcache.Error, match="with a different secret"), Stack(0, dsn=stack.dsn):
        pass
