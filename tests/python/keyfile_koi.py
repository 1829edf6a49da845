"""Writes Koi's files: keyfile_koi.py DIR FORM PASSPHRASE < PKCS#8 DER."""

import json
import os
import sys
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

folder = Path(sys.argv[1])
form = sys.argv[2]
passphrase = sys.argv[3]


def record(password, plaintext):
    memory, passes, lanes = (19456, 2, 1) if form == "legacy-no-params" else (64, 3, 2)
    salt = os.urandom(16)
    nonce = os.urandom(12)
    key = Argon2id(
        salt=salt, length=32, iterations=passes, lanes=lanes, memory_cost=memory
    ).derive(password.encode())
    ciphertext = AESGCM(key).encrypt(nonce, plaintext, None)
    fields = {"ciphertext": list(ciphertext), "salt": list(salt), "nonce": list(nonce)}
    if form != "legacy-no-params":
        cost = {"m_cost": memory, "t_cost": passes, "p_cost": lanes}
        fields["kdf_params"] = {"algorithm": "argon2id", **cost}
    return fields


master = os.urandom(32)
password = master.hex() if form == "envelope" else passphrase
folder.mkdir(exist_ok=True)
key_file = record(password, sys.stdin.buffer.read())
(folder / "ca-key.enc").write_text(json.dumps(key_file))
if form in ("envelope", "half-migrated"):
    slots = [
        {"type": "auto_unlock"},
        {"type": "passphrase", "wrapped_master_key": record("another's", master)},
        {"type": "passphrase", "wrapped_master_key": record(passphrase, master)},
        {"type": "totp", "shared_secret_hex": os.urandom(20).hex()},
    ]
    table = {"version": 2, "slots": slots, "unknown": True}
    (folder / "unlock-slots.json").write_text(json.dumps(table))
