"""An independent implementation of the user engine's envelope format.

Reads {private_keys, public_keys, open, seal} as JSON, and prints {opened, sealed}.
Private keys are a list of PKCS#8 DER; public keys are SPKI DER by name. Bytes are base64.
"""

import json
import os
import sys
from base64 import b64decode, b64encode

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF


def text(data):
    return b64encode(data).decode()


def encrypt(key, plaintext, associated=None):
    nonce = os.urandom(12)
    return text(nonce + AESGCM(key).encrypt(nonce, plaintext, associated))


def decrypt(key, encoded, associated=None):
    data = b64decode(encoded, validate=True)
    return AESGCM(key).decrypt(data[:12], data[12:], associated)


def wrapping_key(own, peer, salt, sender, recipient):
    if isinstance(own, ec.EllipticCurvePrivateKey):
        shared = own.exchange(ec.ECDH(), peer)
    else:
        shared = own.exchange(peer)
    info = f"metacrypt-user-v1:{sender}:{recipient}".encode()
    return HKDF(hashes.SHA256(), 32, salt, info).derive(shared)


def seal(keys, sender, recipients, plaintext, metadata=None):
    message_key = os.urandom(32)
    entries = {}
    for name in recipients:
        salt = os.urandom(32)
        key = wrapping_key(keys[sender], keys[name].public_key(), salt, sender, name)
        entries[name] = {"salt": text(salt), "wrapped_dek": encrypt(key, message_key)}
    associated = (metadata or "").encode()
    envelope = {
        "version": 1,
        "sender": sender,
        "sym_algorithm": "aes256-gcm",
        "ciphertext": encrypt(message_key, b64decode(plaintext), associated),
        "recipients": entries,
    }
    if metadata is not None:
        envelope["metadata"] = metadata
    return text(json.dumps(envelope).encode())


def unseal(keys, recipient, envelope):
    envelope = json.loads(b64decode(envelope, validate=True))
    assert (envelope["version"], envelope["sym_algorithm"]) == (1, "aes256-gcm")
    sender = envelope["sender"]
    entry = envelope["recipients"][recipient]
    salt = b64decode(entry["salt"], validate=True)
    assert len(salt) == 32
    peer = keys[sender].public_key()
    key = wrapping_key(keys[recipient], peer, salt, sender, recipient)
    message_key = decrypt(key, entry["wrapped_dek"])
    assert len(message_key) == 32
    associated = envelope.get("metadata", "").encode()
    return text(decrypt(message_key, envelope["ciphertext"], associated))


def main():
    job = json.load(sys.stdin)
    private = [
        serialization.load_der_private_key(b64decode(der), None)
        for der in job["private_keys"]
    ]
    keys = {}
    for name, der in job["public_keys"].items():
        public = serialization.load_der_public_key(b64decode(der))
        [keys[name]] = [key for key in private if key.public_key() == public]
    opened = [unseal(keys, **case) for case in job["open"]]
    sealed = [seal(keys, **case) for case in job["seal"]]
    json.dump({"opened": opened, "sealed": sealed}, sys.stdout)


main()
