"""A bundle reader that uses only what docs/certificates.md says.

Reads {secret_key, device_id, bundle} on standard input and prints {private_key_der, proof}.
"""

import hashlib
import json
import sys
from base64 import b64decode, b64encode

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl.public import PrivateKey, SealedBox
from nacl.signing import SigningKey

PURPOSE = b"keyward holder proof v1"


def main():
    given = json.load(sys.stdin)
    bundle = given["bundle"]
    device_key = PrivateKey(b64decode(given["secret_key"]))
    assert (bundle["enc_scheme"], bundle["wrap_alg"]) == ("aead", "x25519")
    own = hashlib.blake2b(bytes(device_key.public_key), digest_size=32)
    assert bundle["device_public_key_fp"] == own.hexdigest()

    sealed = b64decode(bundle["enc_data_key"])
    data_key = SealedBox(device_key).decrypt(sealed)
    ciphertext = b64decode(bundle["enc_privkey"]) + b64decode(bundle["privkey_tag"])
    der = AESGCM(data_key).decrypt(b64decode(bundle["privkey_nonce"]), ciphertext, None)

    key = serialization.load_der_private_key(der, None)
    leaf = x509.load_pem_x509_certificates(bundle["certificate_pem"].encode())[0]
    assert fingerprint(key) == fingerprint(leaf) == bundle["key_fingerprint"]

    proof = holder_proof(data_key, given["device_id"], sealed)
    answer = {"private_key_der": der, "proof": proof}
    print(json.dumps({name: b64encode(raw).decode() for name, raw in answer.items()}))


def fingerprint(key_or_certificate):
    spki = key_or_certificate.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(spki).hexdigest()


def holder_proof(data_key, device_id, sealed):
    seed = HKDF(hashes.SHA256(), length=32, salt=None, info=PURPOSE).derive(data_key)
    fields = [PURPOSE, device_id.encode(), sealed]
    statement = b"".join(len(field).to_bytes(4, "big") + field for field in fields)
    return SigningKey(seed).sign(statement).signature


if __name__ == "__main__":
    main()
