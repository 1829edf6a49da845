"""Calls ListUsers on the mount `m` with grpcio, and prints the status and the request id.

Its argument is {address, token?, ca?, client?, forwarded_for?, pause?}. With `pause`, it
begins the call, prints a line, and sends the message when its standard input ends.
"""

import json
import sys
from pathlib import Path

import grpc

METHOD = "/metacrypt.v2.UserService/ListUsers"
MESSAGE = b"\x0a\x01m"
case = json.loads(sys.argv[1])


def open_channel():
    options = [("grpc.enable_http_proxy", 0)]
    if "ca" not in case:
        return grpc.insecure_channel(case["address"], options)
    files = [case["ca"]]
    if case.get("client"):
        files += [f"{case['client']}.key", f"{case['client']}.pem"]
    credentials = grpc.ssl_channel_credentials(*(Path(f).read_bytes() for f in files))
    return grpc.secure_channel(case["address"], credentials, options)


def late_message():
    # Calls arrive in order, so a reply to this one shows that the first has begun.
    channel.unary_unary(METHOD)(MESSAGE, metadata=metadata)
    print("begun", flush=True)
    sys.stdin.read()
    yield MESSAGE


channel = open_channel()
metadata = [("x-forwarded-for", hop) for hop in case.get("forwarded_for", [])]
if case.get("token"):
    metadata.append(("authorization", f"Bearer {case['token']}"))
if case.get("pause"):
    grpc.channel_ready_future(channel).result(60)
messages = late_message() if case.get("pause") else iter([MESSAGE])
call = channel.stream_unary(METHOD).future(messages, metadata=metadata, timeout=60)
headers = dict([*(call.initial_metadata() or ()), *(call.trailing_metadata() or ())])
print(json.dumps({"status": call.code().name, "id": headers.get("x-request-id")}))
