"""Verifies JWTs with PyJWT's JWKS client.

Reads a list of {url, alg, token} and prints the list of their claims.
"""

import functools
import json
import sys
import urllib.request

import jwt

# The broker is on loopback, whatever proxy the environment names.
urllib.request.install_opener(
    urllib.request.build_opener(urllib.request.ProxyHandler({}))
)
client = functools.cache(jwt.PyJWKClient)


def claims_of(case):
    key = client(case["url"]).get_signing_key_from_jwt(case["token"])
    return jwt.decode(case["token"], key.key, algorithms=[case["alg"]])


json.dump([claims_of(case) for case in json.load(sys.stdin)], sys.stdout)
