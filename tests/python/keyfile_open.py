"""Opens a key file by docs/unlock.md alone: keyfile_open.py DIR KIND < secret."""

import base64
import hashlib
import json
import sys
import unicodedata
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

b64 = base64.b64decode


def frame(*fields):
    return b"".join(len(field).to_bytes(4, "big") + field for field in fields)


def derive(key, info):
    return HKDF(hashes.SHA256(), 32, None, info.encode()).derive(key)


def decrypt(key, box, aad):
    sealed = b64(box["ciphertext"]) + b64(box["tag"])
    return AESGCM(key).decrypt(b64(box["nonce"]), sealed, aad)


def multiply(a, b):
    product = 0
    for bit in range(8):
        product ^= a if b >> bit & 1 else 0
        a = a << 1 ^ (0x11D if a & 0x80 else 0)
    return product


def combine(slot, texts):
    points = {}
    for text in texts:
        share = base64.b32decode(text.removeprefix("kws1").replace("-", ""))
        named = frame(b"keyward unlock share 1", share[:8], share[8:9], share[9:42])
        assert hashlib.sha256(named).digest() in map(b64, slot["share_digests"])
        points[share[9]] = share[10:42]
    key = bytes(32)
    for x, values in points.items():
        weight = 1
        for other in points.keys() - {x}:
            inverse = next(n for n in range(256) if multiply(n, other ^ x) == 1)
            weight = multiply(weight, multiply(other, inverse))
        key = bytes(k ^ multiply(weight, v) for k, v in zip(key, values, strict=True))
    return key


def wrapping_key(folder, table, slot, secret):
    if slot["type"] == "passphrase":
        cost = slot["argon2id"]
        return Argon2id(
            salt=b64(slot["salt"]),
            length=32,
            iterations=cost["passes"],
            lanes=cost["lanes"],
            memory_cost=cost["memory_kib"],
        ).derive(unicodedata.normalize("NFKC", secret).encode())
    if slot["type"] == "fido2":
        return derive(b64(secret), f"keyward fido2 unlock slot 1 {slot['id']}")
    if slot["type"] == "quorum":
        return combine(slot, secret.split())
    path = folder / "unlock-secrets" / f"{table['id']}-{slot['secret_file']}.json"
    return b64(json.loads(path.read_text())["wrapping_key"])


def main(folder, kind):
    table = json.loads((folder / "unlock-slots.json").read_text())
    slot = next(slot for slot in table["slots"] if slot["type"] == kind)
    ids = bytes.fromhex(table["id"]), bytes.fromhex(slot["id"])
    unlock_key = decrypt(
        wrapping_key(folder, table, slot, sys.stdin.buffer.read().decode()),
        slot["wrapped_key"],
        frame(b"keyward unlock slot 1", *ids, kind.encode()),
    )
    check = derive(unlock_key, "keyward unlock key check 1")[:16]
    assert check == b64(table["key_check"])
    key = decrypt(
        derive(unlock_key, "keyward protecting key 1"),
        json.loads((folder / "ca-key.enc").read_text()),
        frame(b"keyward protected secret 1", b"ca-key"),
    )
    print(json.dumps({"key": key.hex(), "unlock_key": unlock_key.hex()}))


main(Path(sys.argv[1]), sys.argv[2])
