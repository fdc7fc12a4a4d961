"""A loopback TCP proxy that stands in for a network, and can be cut."""

import socket
import threading
from contextlib import suppress

HOST = "127.0.0.1"


class Proxy:
    """Passes connections on to `target_port`, which may be changed as a virtual IP would be."""

    def __init__(self, target_port=0):
        self.target_port = target_port
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"{HOST}:{self.port}"
        self._flowing = threading.Event()
        self._flowing.set()
        self._dropping = False
        self._sockets = set()
        _in_background(self._accept)

    def stall(self):
        """Nothing passes, not even the news that one end has hung up."""
        self._flowing.clear()

    def drop(self):
        """End every connection, and each new one."""
        self._dropping = True
        for each in self._sockets.copy():
            _hang_up(each)

    def heal(self):
        self._dropping = False
        self._flowing.set()

    def close(self):
        _hang_up(self._listener)
        self._listener.close()
        self.drop()
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        self._flowing.wait()
        with suppress(OSError), near, socket.create_connection((HOST, self.target_port)) as far:
            self._sockets.update((near, far))
            if not self._dropping:
                replies = _in_background(self._pump, far, near)
                self._pump(near, far)
                replies.join()
            self._sockets.difference_update((near, far))

    def _pump(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**16):
                self._flowing.wait()
                sink.sendall(data)
        self._flowing.wait()
        _hang_up(sink)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(function, *args):
    thread = threading.Thread(target=function, args=args, daemon=True)
    thread.start()
    return thread
