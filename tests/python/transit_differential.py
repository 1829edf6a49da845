"""Send the same transit requests to OpenBao and to keyward, and print what differs.

BAO_ADDR and BAO_TOKEN name the reference, VAULT_ADDR and VAULT_TOKEN name ours.
Both have transit at /v1/transit, and no keys in it. Error texts are not compared.
Each difference is [request, field, theirs, ours], as in the table of docs/transit.md.
"""

import base64
import http.client
import json
import os
from urllib.parse import urlsplit

# Fields whose values are equal on any two servers.
EXACT = {
    *("plaintext", "key_version", "latest_version", "valid", "reference", "name"),
    *("min_decryption_version", "min_encryption_version", "min_available_version"),
    *("deletion_allowed", "auto_rotate_period", "derived", "kdf", "type", "keys"),
    *("exportable", "allow_plaintext_backup", "convergent_encryption"),
    *("supports_encryption", "supports_decryption", "supports_derivation"),
    *("supports_signing", "sealed", "initialized"),
}
# Random fields, of which the length and the version prefix are compared.
SIZED = {"ciphertext", "hmac", "random_bytes"}


def b64(text):
    return base64.b64encode(text.encode()).decode()


def flatten(value, exact, sized, path="", field=""):
    """Yield each path in a reply with its JSON type, and its value if comparable."""
    if isinstance(value, dict):
        yield path, "object"
        for name, item in value.items():
            yield from flatten(item, exact, sized, f"{path}.{name}", name)
    elif isinstance(value, list):
        yield path, "array"
        if field in exact or field == "batch_results":
            for index, item in enumerate(value):
                yield from flatten(item, exact, sized, f"{path}[{index}]", field)
    elif field in sized and isinstance(value, str):
        yield path, f"{value.rpartition(':')[0]} length {len(value)}"
    elif field in exact or value is None:
        yield path, json.dumps(value)
    else:
        yield path, {str: "string", bool: "boolean"}.get(type(value), "number")


class Server:
    def __init__(self, prefix):
        self.address = urlsplit(os.environ[f"{prefix}_ADDR"])
        self.token = os.environ[f"{prefix}_TOKEN"]
        self.seen = {}

    def call(self, step, path, body=None, method="POST", token=None):
        """Record one step and return its data. Relative paths are under transit."""
        assert step not in self.seen, step
        token = self.token if token is None else token
        secure = self.address.scheme == "https"
        connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        connection = connect(self.address.netloc, timeout=30)
        if method in ("POST", "PUT") and not isinstance(body, bytes):
            body = json.dumps(body).encode()
        url = f"/v1{path}" if path.startswith("/") else f"/v1/transit/{path}"
        connection.request(method, url, body, {"X-Vault-Token": token} if token else {})
        response = connection.getresponse()
        raw = response.read()
        connection.close()
        try:
            reply = json.loads(raw)
        except ValueError:
            reply = "not JSON" if raw else None
        exact = EXACT - {"type"} if path.startswith("/") else EXACT
        sized = SIZED | {"plaintext"} if path.startswith("datakey") else SIZED
        fields = dict(flatten(reply, exact, sized))
        if token and path.endswith("lookup-self") and response.status == 200:
            fields[".data.id"] = "the token" if token.encode() in raw else "an id"
        self.seen[step] = response.status, fields
        return (reply.get("data") if isinstance(reply, dict) else None) or {}


TEXT = b64("attack at dawn")
ONE = b64("one")
TWO = b64("two")
PLAIN = {"plaintext": TEXT}
INPUT = {"input": TEXT}


def batch(*items, **fields):
    items = [{**item, "reference": f"r{n}"} for n, item in enumerate(items)]
    return {"batch_input": items, **fields}


def pick(data, field="ciphertext"):
    return {field: data.get(field, "")}


def keys(call):
    call("list empty", "keys", method="LIST")
    call("create null body", "keys/a", method="PUT")
    call("create existing", "keys/a", {})
    call("create typed", "keys/b", {"type": "aes256-gcm96", "exportable": False})
    call("create period", "keys/c", {"auto_rotate_period": "24h"})
    call("create short period", "keys/short", {"auto_rotate_period": "5m"})
    call("create unknown type", "keys/odd", {"type": "rot13"})
    call("read", "keys/a", method="GET")
    call("read unknown", "keys/none", method="GET")
    call("list", "keys", method="LIST")
    call("list by query", "keys?list=true", method="GET")
    for period in (7200, "3600", "1h30m", "30d", "1m", "soon", 0):
        call(f"config period {period}", "keys/c/config", {"auto_rotate_period": period})
    call("config nothing", "keys/c/config", {})
    call("config bad boolean", "keys/c/config", {"deletion_allowed": "perhaps"})
    call("config unknown", "keys/none/config", {"deletion_allowed": True})
    call("rotate unknown", "keys/none/rotate")
    call("trim unknown", "keys/none/trim", {"min_available_version": 1})
    call("delete not allowed", "keys/c", method="DELETE")
    call("allow deletion", "keys/c/config", {"deletion_allowed": "true"}, "PUT")
    call("delete", "keys/c", method="DELETE")
    call("read deleted", "keys/c", method="GET")
    call("delete unknown", "keys/none", method="DELETE")


def encryption(call):
    good = pick(call("encrypt", "encrypt/a", PLAIN))
    call("decrypt", "decrypt/a", good, "PUT")
    call("decrypt other key", "decrypt/b", good)
    empty = pick(call("encrypt empty", "encrypt/a", {"plaintext": ""}))
    call("decrypt empty", "decrypt/a", empty)
    call("encrypt null body", "encrypt/a")
    call("encrypt bad JSON", "encrypt/a", b"{")
    call("encrypt bad base64", "encrypt/a", {"plaintext": "!"})
    call("encrypt unknown field", "encrypt/a", {**PLAIN, "colour": "red"})
    call("encrypt needless context", "encrypt/a", {**PLAIN, "context": ONE})
    call("upsert", "encrypt/new", PLAIN)
    call("read upserted", "keys/new", method="GET")
    bound = pick(call("encrypt aad", "encrypt/a", {**PLAIN, "associated_data": ONE}))
    for name, aad in {"right": ONE, "wrong": TWO, "empty": "", "bad": "!"}.items():
        call(f"decrypt {name} aad", "decrypt/a", {**bound, "associated_data": aad})
    call("rewrap aad", "rewrap/a", {**bound, "associated_data": ONE})
    call("encrypt beside batch", "encrypt/a", batch(PLAIN, associated_data=ONE))
    forged = "vault:v1:" + "A" * 40
    for text in ("", "x", "vault:v1:!", "vault:v1:AAAA", "vault:v9:AAAA", forged):
        call(f"decrypt '{text}'", "decrypt/a", {"ciphertext": text})
    bad = {"plaintext": "!", "ciphertext": forged}
    for route, item in {"encrypt": PLAIN, "decrypt": good, "rewrap": good}.items():
        path = f"{route}/a"
        wrong = {field: bad[field] for field in item}
        code = {"partial_failure_response_code": 207}
        call(f"{route} batch", path, batch(item, item))
        call(f"{route} batch empty", path, batch())
        call(f"{route} batch partial", path, batch(item, wrong))
        call(f"{route} batch failed", path, batch(wrong))
        call(f"{route} batch partial code", path, batch(item, wrong, **code))
        call(f"{route} batch failed code", path, batch(wrong, **code))
    for route in ("decrypt", "rewrap"):
        call(f"{route} unknown key", f"{route}/none", good)


def versions(call):
    old = pick(call("encrypt v1", "encrypt/b", PLAIN))
    mac = {**INPUT, **pick(call("hmac v1", "hmac/b", INPUT), "hmac")}
    for version in (2, 3, 4):
        call(f"rotate to {version}", "keys/b/rotate")
    for version in (0, 1, "2", 9, -1):
        at = {"key_version": version}
        call(f"encrypt at {version}", "encrypt/b", {**PLAIN, **at})
        call(f"hmac at {version}", "hmac/b", {**INPUT, **at})
    call("decrypt rewrapped", "decrypt/b", pick(call("rewrap", "rewrap/b", old)))
    call("rewrap at 2", "rewrap/b", {**old, "key_version": 2})
    call("trim without minimums", "keys/b/trim", {"min_available_version": 2})
    for version in (9, -1, 0, "2"):
        body = {"min_decryption_version": version}
        call(f"min decryption {version}", "keys/b/config", body)
    call("decrypt too old", "decrypt/b", old)
    call("rewrap too old", "rewrap/b", old)
    call("verify too old", "verify/b", mac)
    call("lower min decryption", "keys/b/config", {"min_decryption_version": 1})
    call("decrypt old again", "decrypt/b", old)
    call("raise min decryption", "keys/b/config", {"min_decryption_version": 2})
    for version in (9, -1, 1, 3):
        body = {"min_encryption_version": version}
        call(f"min encryption {version}", "keys/b/config", body)
    call("encrypt too old", "encrypt/b", {**PLAIN, "key_version": 2})
    call("trim nothing", "keys/b/trim", {})
    for version in (0, 3, 2, 1):
        call(f"trim to {version}", "keys/b/trim", {"min_available_version": version})
    call("lower below trim", "keys/b/config", {"min_decryption_version": 1})
    call("read trimmed", "keys/b", method="GET")


def derived(call):
    call("create derived", "keys/d", {"derived": "true"})
    one = {**PLAIN, "context": ONE}
    text = pick(call("derived encrypt", "encrypt/d", one))
    call("derived encrypt no context", "encrypt/d", PLAIN)
    for name, context in {"right": ONE, "wrong": TWO, "no": "", "bad": "!"}.items():
        for route in ("decrypt", "rewrap"):
            body = {**text, "context": context}
            call(f"derived {route} {name} context", f"{route}/d", body)
    call("derived batch", "encrypt/d", batch(one, {**PLAIN, "context": TWO}))
    call("derived batch mixed", "encrypt/d", batch(one, PLAIN))
    call("derived datakey", "datakey/plaintext/d", {"context": ONE})
    call("derived datakey no context", "datakey/plaintext/d")
    call("derived hmac", "hmac/d", INPUT)
    call("derived upsert", "encrypt/e", one)
    call("read derived", "keys/e", method="GET")


def data_keys_and_random(call):
    for kind in ("plaintext", "wrapped", "other"):
        call(f"datakey {kind}", f"datakey/{kind}/a")
    for bits in (128, "512", 100):
        call(f"datakey bits {bits}", "datakey/plaintext/a", {"bits": bits})
    call("datakey unknown key", "datakey/wrapped/none")
    for path in ("", "/16", "/platform", "/platform/8", "/all/8", "/other"):
        call(f"random{path}", f"random{path}")
    for count in ("5", 0, -1, 131072, 131073):
        call(f"random bytes {count}", "random", {"bytes": count})
    for name in ("hex", "base64", "octal"):
        call(f"random format {name}", "random", {"format": name})


def hmacs(call):
    good = {**INPUT, **pick(call("hmac", "hmac/a", INPUT), "hmac")}
    wrong = {**good, "input": ONE}
    bad = {**good, "input": "!"}
    for name in ("sha2-224", "sha2-384", "sha2-512", "sha3-256", "md5"):
        mac = pick(call(f"hmac/{name}", f"hmac/a/{name}", INPUT), "hmac")
        call(f"hmac {name}", "hmac/a", {**INPUT, "algorithm": name})
        call(f"verify/{name}", f"verify/a/{name}", {**INPUT, **mac})
        for field in ("algorithm", "hash_algorithm"):
            call(f"verify {field} {name}", "verify/a", {**INPUT, **mac, field: name})
    call("hmac no input", "hmac/a", {})
    call("hmac bad base64", "hmac/a", {"input": "!"})
    call("hmac unknown key", "hmac/none", INPUT)
    call("hmac batch", "hmac/a", batch(INPUT, INPUT))
    call("hmac batch partial", "hmac/a", batch(INPUT, {"input": "!"}))
    call("hmac batch failed", "hmac/a", batch({"input": "!"}))
    call("verify", "verify/a", good)
    call("verify wrong", "verify/a", wrong)
    call("verify bad base64", "verify/a", bad)
    call("verify bad hmac", "verify/a", {**INPUT, "hmac": "x"})
    call("verify no hmac", "verify/a", INPUT)
    call("verify unknown key", "verify/none", good)
    call("verify batch", "verify/a", batch(good, wrong, bad))


def system(call):
    for name, token in {"no": "", "bad": "wrong"}.items():
        call(f"{name} token encrypt", "encrypt/a", PLAIN, token=token)
        call(f"{name} token lookup", "/auth/token/lookup-self", None, "GET", token)
    call("seal-status", "/sys/seal-status", method="GET", token="")
    call("leader", "/sys/leader", method="GET", token="")
    call("lookup-self", "/auth/token/lookup-self", method="GET")
    call("renew-self", "/auth/token/renew-self", {"increment": 0}, "PUT")
    call("unknown route", "nothing", method="GET")
    call("wrong method", "encrypt/a", method="GET")


def refused(call):
    for kind in ("aes128-gcm96", "chacha20-poly1305", "ed25519"):
        call(f"refused type {kind}", f"keys/{kind}", {"type": kind})
    body = {"derived": True, "convergent_encryption": True}
    call("refused convergent_encryption", "keys/convergent", body)
    call("refused nonce", "encrypt/a", {**PLAIN, "nonce": b64("twelve bytes")})
    for field in ("exportable", "allow_plaintext_backup"):
        call(f"refused {field}", f"keys/{field}", {field: True})
        call(f"refused config {field}", "keys/new/config", {field: True})
    call("refused export", "export/encryption-key/new", method="GET")
    call("refused backup", "backup/new", method="GET")
    call("refused sign", "sign/ed25519", INPUT)


def run(prefix):
    server = Server(prefix)
    parts = keys, encryption, versions, derived, data_keys_and_random, hmacs
    for part in (*parts, system, refused):
        part(server.call)
    return server.seen


def differences(step, reference, ours):
    if reference[0] != ours[0]:
        yield step, "status", str(reference[0]), str(ours[0])
        return
    for path in reference[1].keys() | ours[1].keys():
        left, right = (fields.get(path, "absent") for _, fields in (reference, ours))
        if left != right:
            field = path.removeprefix(".data").removeprefix(".")
            yield "any key" if field == "cache_ttl" else step, field, left, right


if __name__ == "__main__":
    reference = run("BAO")
    ours = run("VAULT")
    found = {
        row for step in ours for row in differences(step, reference[step], ours[step])
    }
    print(json.dumps({"requests": len(reference), "differences": sorted(found)}))
