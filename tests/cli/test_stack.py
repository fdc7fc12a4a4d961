import os
import signal
import socket

import pytest

from txcache_cli.embedded.stack import Stack
from txcache_core.errors import Error


def test_daemons_come_back_on_their_ports_and_frozen_ones_are_stopped(unwatched_dsn):
    with Stack(nodes=0, dsn=unwatched_dsn) as second:
        node = second.add_node()
        address, pid = node.address, node.pid
        node.kill()
        with (
            socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))),
            pytest.raises(Error, match=address),
        ):
            node.start()
        node.start()
        assert node.address == address
        assert node.pid != pid
        os.kill(node.pid, signal.SIGSTOP)
    assert not node.running
    assert not second.pincushion_daemon.running


@pytest.mark.parametrize(
    ("setting", "value", "named"),
    [("wal_level", "replica", "wal_level"), ("shared_preload_libraries", "", "extension")],
)
def test_a_daemons_set_up_error_is_passed_on_and_the_rest_is_stopped(setting, value, named):
    stack = Stack(postgres_settings={setting: value})
    with pytest.raises(Error, match=named) as failure, stack:
        pass
    assert "Traceback" not in str(failure.value)
    assert not stack.postgres.running
