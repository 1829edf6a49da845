"""An officer's tasks: keys, the PIN, unlock slots, sealing and unsealing, and key files."""

import base64
import re
import subprocess
import time
from urllib.error import HTTPError
from urllib.parse import parse_qsl, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from console_browser import console, expect
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP

PASSPHRASE = "correct horse battery"


def manage_keys(c):
    c.follow("Token slots")
    c.expect_text("Envelope key 1", "Master key 1")
    c.check_layout("token")
    pins = {"Current PIN": c.inputs["pin"], "New PIN": "7531 8642"}
    c.send("token.set_pin", pins | {"New PIN again": "7531 8642"})
    c.expect_text("The PIN is in use", "KEYWARD_PIN")

    c.follow("Dashboard")
    # The new key must appear through auto-refresh, without another page load.
    c.page.clock.install()
    c.page.reload()
    subprocess.run([c.inputs["keyward"], "master", "rotate"], check=True)
    c.page.clock.fast_forward(10_000)
    expect(c.page.locator(".hierarchy")).to_contain_text("Master key 2")

    c.follow("Keys")
    c.send("master.rotate", confirm="rotate")
    c.expect_text("A new master key is active")
    c.check_layout("keys")
    c.follow("Destroy master key 1")
    c.send("master.destroy", confirm="master key 2")
    c.expect_refusal(400, "does not match")
    c.check_layout("destroy")
    c.send("master.destroy", confirm="master key 1")
    c.expect_text("The master key is destroyed")


def add_unlock_slots(c):
    c.follow("Unlock slots")
    c.expect_text("There is no unlock slot")
    repeated = {"Passphrase": PASSPHRASE, "Passphrase again": PASSPHRASE}
    c.send("unlock.add:passphrase", repeated | {"Label": "Ann"})
    c.send("unlock.add:totp", {"Label": "Ben's phone"})
    seed = dict(parse_qsl(urlsplit(c.values()[0]).query))["secret"]
    c.check_layout("totp")
    c.follow("Done")
    c.send("unlock.add:quorum", {"Shares to make": "3", "Shares needed": "2"})
    shares = c.values()
    assert len(shares) == 3
    c.follow("Done")

    unplug = c.plug_in_security_key(has_prf=False)
    c.fill("unlock.add:fido2", {"Label": "Cy's key"}).click()
    expect(c.page.get_by_role("alert")).to_contain_text("lacks the PRF extension")
    c.check_layout("unlock-slots")
    unplug()
    c.plug_in_security_key()
    c.send("unlock.add:fido2")
    c.expect_text("The unlock slot is added", "Cy's key")
    return TOTP(base64.b32decode(seed), 6, SHA1(), 30), shares


def seal(c):
    c.follow("Unlock slots")
    c.send("sys.seal", confirm="seal")
    c.expect_text("The broker is sealed")


def unseal_each_way(c, app, shares):
    seal(c)
    c.send("sys.unseal:passphrase", {"Passphrase": "not the passphrase"})
    c.expect_refusal(400, "UNLOCK::WRONG_SECRET")
    c.send("sys.unseal:share", {"Share": shares[2]})
    c.expect_text("1 of 2 shares")
    c.check_layout("unseal")
    for kind, fields in [
        ("share", lambda: {"Share": shares[0]}),
        ("passphrase", lambda: {"Passphrase": PASSPHRASE}),
        ("totp", lambda: {"Authenticator code": app.generate(time.time()).decode()}),
        ("fido2", dict),
    ]:
        if kind != "share":
            seal(c)
        c.send(f"sys.unseal:{kind}", fields())
        c.expect_text("The broker is unsealed", "Key hierarchy")

    c.follow("Unlock slots")
    c.follow("Ann")
    c.fill("unlock.remove")
    c.check_layout("unlock-slot")
    c.send("unlock.remove", confirm="remove")
    c.expect_text("The unlock slot is removed")


def status_of(url, data=None, **headers):
    try:
        return build_opener(ProxyHandler({})).open(Request(url, data, headers)).status
    except HTTPError as refusal:
        return refusal.code


def through_loopback_page(c, *arguments):
    command = [c.inputs["keyward"], "keyfile", *arguments, "--dir", c.inputs["ca"]]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            found = (re.search(r"http://localhost\S+", line) for line in process.stderr)
            url = next(filter(None, found))[0]
            assert status_of(url, Host="example.test") == 403
            assert status_of(url[:-1]) == 404
            assert status_of(url, b"credential_id=AQID&prf_output=AQID") == 403
            c.page.goto(url)
            c.check_layout(f"loopback-{arguments[0]}")
            c.press("Continue")
            c.expect_text("go back to the terminal")
            printed, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return printed


with console() as c:
    c.page.goto(c.inputs["url"])
    c.send("auth.whoami", {"Token": c.inputs["token"]})
    manage_keys(c)
    unseal_each_way(c, *add_unlock_slots(c))
    through_loopback_page(c, "add", "--type", "fido2", "--new-security-key")
    opened = through_loopback_page(c, "open", "--with", "fido2", "--security-key")
    assert opened.strip() == c.inputs["key"].strip()
