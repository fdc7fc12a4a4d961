import pytest

from txcache_cli.embedded.stack import Stack


@pytest.fixture(scope="module")
def stack():
    """Small nodes, and free to grow."""
    with Stack(nodes=2, node_args=["--memory", "4MB"]) as stack:
        yield stack
