"""Encrypts and decrypts files as docs/transit.md describes.

Usage: transit_stream.py encrypt|decrypt KEY CONTEXT FILE... Writes FILE.py for each.
"""

import base64
import io
import json
import sys
from pathlib import Path

import hvac
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

CHUNK = 65536
TAG = 16


def chunks(data, size):
    for number, start in enumerate(range(0, len(data) + 1, size)):
        chunk = data[start : start + size]
        yield bytes(7) + number.to_bytes(4, "big") + bytes([len(chunk) < size]), chunk


def call(route, **fields):
    body = {"context": CONTEXT, "associated_data": CONTEXT, **fields}
    data = hvac.Client().write_data(f"transit/{route}/{KEY}", data=body)["data"]
    return AESGCM(base64.b64decode(data["plaintext"])), data.get("ciphertext")


def encrypt(data):
    cipher, wrapped = call("datakey/plaintext")
    header = {"keyward_stream": 1, "key": KEY, "data_key": wrapped}
    line = json.dumps(header).encode() + b"\n"
    return line + b"".join(cipher.encrypt(*part, line) for part in chunks(data, CHUNK))


def decrypt(data):
    line = io.BytesIO(data).readline()
    header = json.loads(line)
    assert (header["keyward_stream"], header["key"]) == (1, KEY)
    cipher, _ = call("decrypt", ciphertext=header["data_key"])
    parts = chunks(data[len(line) :], CHUNK + TAG)
    return b"".join(cipher.decrypt(*part, line) for part in parts)


work = {"encrypt": encrypt, "decrypt": decrypt}[sys.argv[1]]
KEY = sys.argv[2]
CONTEXT = base64.b64encode(sys.argv[3].encode()).decode()
for name in sys.argv[4:]:
    Path(f"{name}.py").write_bytes(work(Path(name).read_bytes()))
