"""Signs the claims on standard input with PyJWT in each algorithm; prints {keys, tokens}."""

import base64
import datetime
import json
import sys

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

claims = json.load(sys.stdin)
rsa_key = rsa.generate_private_key(65537, 2048)
certifiable = [
    (alg, rsa_key) for alg in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
] + [
    ("ES256", ec.generate_private_key(ec.SECP256R1())),
    ("ES384", ec.generate_private_key(ec.SECP384R1())),
    ("ES512", ec.generate_private_key(ec.SECP521R1())),
    ("EdDSA", ed25519.Ed25519PrivateKey.generate()),
]
others = [
    ("ES256K", ec.generate_private_key(ec.SECP256K1())),
    ("EdDSA", ed448.Ed448PrivateKey.generate()),
]
keys = []
tokens = []


def publish(alg, key, jwk):
    kid = str(len(keys))
    keys.append(jwk | {"kid": kid})
    tokens.append(jwt.encode(claims, key, alg, {"kid": kid}))


def x5c(key):
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "issuer")])
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now)
    der = builder.sign(rsa_key, hashes.SHA256()).public_bytes(
        serialization.Encoding.DER
    )
    return [base64.b64encode(der).decode()]


for alg, key in certifiable + others:
    public = jwt.get_algorithm_by_name(alg).to_jwk(key.public_key(), as_dict=True)
    publish(alg, key, public)
    if (alg, key) in certifiable:
        publish(alg, key, {"kty": public["kty"], "x5c": x5c(key)})
    if alg in ["PS384", "ES256"]:
        padded = {
            name: text + "=" * (-len(text) % 4)
            for name, text in public.items()
            if len(name) == 1
        }
        publish(alg, key, public | padded | {"alg": alg, "use": "sig", "x5c": x5c(key)})
json.dump({"keys": keys, "tokens": tokens}, sys.stdout)
