"""Puts a value and gets it back, with nothing of txcache's but the generated messages.

It is a program because grpcio's threads would trouble the tests that fork.
"""

import hmac
import os
import queue

import grpc

from txcache_protos.v1.node_pb2 import Reply, Request
from txcache_protos.v1.pincushion_pb2 import Heartbeat, Update


def first_reply(address, method, request, reply_type, secret):
    metadata = [("txcache-token", hmac.digest(secret.encode(), b"token", "sha256").hex())]
    requests = queue.SimpleQueue()
    requests.put(request)
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.stream_stream(method, type(request).SerializeToString, reply_type.FromString)
        try:
            return next(call(iter(requests.get, None), metadata=secret and metadata, timeout=30))
        except grpc.RpcError as error:
            return error.code().name
        finally:
            requests.put(None)


def subscribe(secret):
    address = os.environ["TXCACHE_PINCUSHION"]
    return first_reply(address, "/txcache.v1.Pincushion/Subscribe", Heartbeat(), Update, secret)


def exchange(update, secret):
    pin = {"first": update.pins[-1].number, "last": update.pins[-1].number}
    request = Request(
        era=update.era,
        puts=[{"key": b"greeting", "entry": {"value": b"hello", **pin}}],
        lookup={"keys": [b"greeting"], **pin},
    )
    return first_reply(update.nodes[0], "/txcache.v1.Node/Exchange", request, Reply, secret)


if __name__ == "__main__":
    update = subscribe(os.environ["TXCACHE_SECRET"])
    print(exchange(update, os.environ["TXCACHE_SECRET"]).answers[0].entry.value.decode())
    print(subscribe("wrong"), exchange(update, "wrong"), subscribe(""), exchange(update, ""))
