"""An authenticator app: prints the codes for now and the next step. URI on stdin."""

import base64
import sys
import time
from urllib.parse import parse_qsl, urlsplit

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.twofactor.totp import TOTP

uri = urlsplit(sys.stdin.read())
assert (uri.scheme, uri.netloc) == ("otpauth", "totp")
query = dict(parse_qsl(uri.query))
period = int(query["period"])
now = int(time.time())
algorithm = getattr(hashes, query["algorithm"])()
app = TOTP(base64.b32decode(query["secret"]), int(query["digits"]), algorithm, period)
print(app.generate(now).decode(), app.generate(now + period).decode())
