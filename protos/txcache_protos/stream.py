"""The calling end of a gRPC stream: one plain socket, speaking HTTP/2 through `h2`.

grpcio's own channels are not used for this, because they run on native threads that hang or abort
after `fork()`, and because each message crosses three of those threads.
"""

import select
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

import h2.config
import h2.connection
import h2.events
import h2.exceptions
from h2.settings import SettingCodes

from txcache_core.errors import Error
from txcache_core.limits import MAX_MESSAGE_BYTES
from txcache_protos.address import split_address
from txcache_protos.security import TOKEN_HEADER, Security

_STREAM = 1
_WINDOW = 2**30
_PREFIX = 5  # a compression flag and a length precede each message
_UNAUTHENTICATED = "16"
_FAULTS = (OSError, UnicodeError, h2.exceptions.H2Error)


class StreamError(Error):
    """The stream is over. Its peer is down, slow, or refused the call."""


class WrongSecret(StreamError):
    """The peer does not share our secret."""


class Stream:
    """One thread may receive while others send."""

    def __init__(
        self, address: str, method: str, security: Security, timeout: float, ip: str | None = None
    ) -> None:
        """Connect to `address`, through `ip` if its host name stands for several."""
        self.address = address
        self.ip = ip
        self._secrets = security.secrets
        self._token = security.secrets.token
        self._timeout = timeout
        self._lock = threading.Lock()
        self._partial = bytearray()
        self._messages: deque[bytes] = deque()
        self._unacknowledged = 0
        self._ended: StreamError | None = None
        self._socket = _connect(address, ip, security.tls.client_context, timeout)
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)

        self._h2 = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="utf-8"))
        self._h2.initiate_connection()
        self._h2.update_settings(
            {SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW, SettingCodes.MAX_FRAME_SIZE: 2**24 - 1}
        )
        self._h2.max_inbound_frame_size = 2**24 - 1
        self._h2.increment_flow_control_window(_WINDOW)
        headers = {
            ":method": "POST",
            ":scheme": "https" if security.tls.client_context else "http",
            ":path": method,
            ":authority": address,
            "te": "trailers",
            "content-type": "application/grpc",
            TOKEN_HEADER: self._token,
        }
        self._h2.send_headers(_STREAM, list(headers.items()))

    @property
    def has_old_secret(self) -> bool:
        """If so it should be replaced, before the peer stops accepting that secret."""
        return self._token != self._secrets.token

    def send(self, message: bytes) -> None:
        rest = b"\0" + len(message).to_bytes(4) + message
        with self._lock:
            try:
                while rest:
                    if self._ended:
                        raise self._ended
                    window = self._h2.local_flow_control_window(_STREAM)
                    if (room := min(window, self._h2.max_outbound_frame_size)) <= 0:
                        self._read()
                        continue
                    self._h2.send_data(_STREAM, rest[:room])
                    self._socket.sendall(self._h2.data_to_send())
                    rest = rest[room:]
            except _FAULTS as error:
                raise StreamError(f"{self.address}: {error}") from None

    def receive(self, timeout: float) -> bytes | None:
        """The next message, or None if the peer was silent for `timeout` seconds."""
        give_up_at = time.monotonic() + timeout + 10 * self._timeout
        while not self._messages:
            if self._ended:
                raise self._ended
            buffered = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
            if not (buffered or self._poll.poll(timeout * 1000)) or time.monotonic() > give_up_at:
                return None
            with self._lock:
                try:
                    self._read()
                except _FAULTS as error:
                    raise StreamError(f"{self.address}: {error}") from None
        return self._messages.popleft()

    def call(self, request: bytes, timeout: float) -> bytes:
        self.send(request)
        return self.reply(timeout)

    def reply(self, timeout: float) -> bytes:
        if (message := self.receive(timeout)) is None:
            raise StreamError(f"{self.address}: no answer in {timeout:g} s")
        return message

    def interrupt(self) -> None:
        """Wake a thread that is receiving."""
        try:
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)
        except OSError:
            return

    def close(self) -> None:
        """Close our descriptor and send nothing, so a forked child may call this too."""
        self._socket.close()

    def _read(self) -> None:
        if not (data := self._socket.recv(2**16)):
            self._ended = self._ended or StreamError(f"{self.address}: the connection was closed")
            return
        try:
            events = self._h2.receive_data(data)
        except h2.exceptions.ProtocolError:
            # h2 takes any frame after a server's GOAWAY for an error.
            raise StreamError(f"{self.address}: it is stopping, or does not speak gRPC") from None
        for event in events:
            if isinstance(event, h2.events.DataReceived):
                self._take(event.data)
                self._acknowledge(event.flow_controlled_length)
            elif isinstance(event, h2.events.ResponseReceived | h2.events.TrailersReceived):
                if event.stream_ended:
                    self._ended = self._status({str(k): str(v) for k, v in event.headers})
            elif isinstance(event, h2.events.StreamReset | h2.events.ConnectionTerminated):
                self._ended = self._ended or StreamError(f"{self.address}: the call was ended")
        if not self._ended and (pending := self._h2.data_to_send()):
            self._socket.sendall(pending)

    def _take(self, data: bytes) -> None:
        partial = self._partial
        partial += data
        while len(partial) >= _PREFIX:
            end = _PREFIX + int.from_bytes(partial[1:_PREFIX])
            if partial[0] or end > _PREFIX + MAX_MESSAGE_BYTES:
                raise StreamError(f"{self.address}: a message is compressed or too large")
            if len(partial) < end:
                return
            self._messages.append(bytes(partial[_PREFIX:end]))
            del partial[:end]

    def _acknowledge(self, size: int) -> None:
        self._unacknowledged += size
        if self._unacknowledged > _WINDOW // 2:
            self._h2.increment_flow_control_window(self._unacknowledged)
            self._h2.increment_flow_control_window(self._unacknowledged, _STREAM)
            self._unacknowledged = 0

    def _status(self, trailers: dict[str, str]) -> StreamError:
        if trailers.get("grpc-status") == _UNAUTHENTICATED:
            return WrongSecret(
                f"{self.address} refused the shared secret. Set TXCACHE_SECRET to the secret that"
                " the pincushion and the nodes were started with."
            )
        reason = unquote(trailers.get("grpc-message", "")) or "the call was ended"
        return StreamError(f"{self.address}: {reason}")


def each_ip(addresses: Iterable[str]) -> Iterator[tuple[str, str | None]]:
    """Every address, with every IP behind its name: one name may list all the pincushions."""
    for address in addresses:
        try:
            found = socket.getaddrinfo(*split_address(address), type=socket.SOCK_STREAM)
        except OSError:
            yield address, None
        else:
            yield from ((address, str(entry[4][0])) for entry in found)


def _connect(
    address: str, ip: str | None, tls: ssl.SSLContext | None, timeout: float
) -> socket.socket:
    host, port = split_address(address)
    try:
        plain = socket.create_connection((ip or host, port), timeout)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return tls.wrap_socket(plain, server_hostname=host) if tls else plain
    except OSError as error:
        raise StreamError(f"{address}: {error}") from None
