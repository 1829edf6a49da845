"""Overloads a broker, and prints the statuses that each kind of load was answered with.

    keyward dev -- python network_overload.py [--parallel N] [--mib N] [--stalled N]

The defaults are the full size. Like most clients, it sends a whole body before it reads.
"""

import argparse
import base64
import collections
import http.client
import itertools
import json
import os
import resource
import socket
import urllib.parse
from concurrent.futures import ThreadPoolExecutor

MIB = 1 << 20
ENCRYPT = "/v1/transit/encrypt/overload"

parser = argparse.ArgumentParser()
parser.add_argument("--parallel", type=int, default=200)
parser.add_argument("--mib", type=int, default=32, help="of each parallel request")
parser.add_argument("--huge-mib", type=int, default=1024)
parser.add_argument("--stalled", type=int, default=1000)
size = parser.parse_args()
broker = urllib.parse.urlsplit(os.environ["KEYWARD_ADDR"])
bearer = {"Authorization": f"Bearer {os.environ['KEYWARD_TOKEN']}"}


def post(body, path=ENCRYPT, headers=None):
    connection = http.client.HTTPConnection(broker.hostname, broker.port, timeout=300)
    try:
        connection.request("POST", path, body, bearer | (headers or {}))
        reply = connection.getresponse()
        json.loads(reply.read())
        return reply.status
    except (OSError, http.client.HTTPException) as fault:
        return type(fault).__name__
    finally:
        connection.close()


def in_parallel(body):
    """Posts the body many times at once, and makes one small call meanwhile."""
    with ThreadPoolExecutor(size.parallel) as pool:
        statuses = pool.map(post, itertools.repeat(body, size.parallel))
        seen["small"][post(b'{"plaintext": "aGk="}')] += 1
        return list(statuses)


def stall(number):
    """Opens a connection that stalls at the start, in the headers or in the body."""
    head = b"POST /v1/auth/login HTTP/1.1\r\nHost: broker\r\n"
    starts = [
        b"",
        head + b"X-Padding: " + b"x" * 100_000,
        head + b"Content-Length: 1000\r\n\r\n{",
        head + b"Transfer-Encoding: chunked\r\n\r\n1\r\n{\r\n",
    ]
    connection = socket.create_connection((broker.hostname, broker.port))
    connection.sendall(starts[number % len(starts)])
    return connection


def batch_of(items):
    return b'{"batch_input":[' + b"{}," * (items - 1) + b"{}]}"


def huge():
    return itertools.repeat(b" " * MIB, size.huge_mib)


def loads():
    length = size.mib * MIB
    plaintext = base64.b64encode(bytes(length // 2))
    yield "large", in_parallel((b'{"plaintext": "%s"}' % plaintext).ljust(length))
    yield "announced", [post(huge(), headers={"Content-Length": size.huge_mib * MIB})]
    yield "chunked", [post(huge())]
    yield "deep", [post(b'{"a":' + b"[" * (length - 5))]
    yield "too_many_items", [post(batch_of(length // 3 - 10))]
    yield "tiny_items", in_parallel(batch_of(10_000))


_, max_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
seen = collections.defaultdict(collections.Counter)
seen["small"][post(b"{}", "/v1/transit/keys/overload")] += 1
stalled = [stall(number) for number in range(size.stalled)]
for name, statuses in loads():
    seen[name].update(statuses)
print(json.dumps(seen))
