"""Signs the claims on standard input with PyJWT in each algorithm; prints {keys, tokens}."""

import json
import sys

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

claims = json.load(sys.stdin)
rsa_key = rsa.generate_private_key(65537, 2048)
private_keys = dict.fromkeys(["RS256", "RS384", "RS512", "PS256"], rsa_key) | {
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "ES512": ec.generate_private_key(ec.SECP521R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}
keys = []
tokens = []
for alg, key in private_keys.items():
    public = jwt.get_algorithm_by_name(alg).to_jwk(key.public_key(), as_dict=True)
    keys.append(public | {"kid": alg})
    tokens.append(jwt.encode(claims, key, alg, {"kid": alg}))
json.dump({"keys": keys, "tokens": tokens}, sys.stdout)
