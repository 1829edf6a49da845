"""Drives the console in headless Chromium. Fails if a page logs an error or warning.

With KEYWARD_SCREENSHOTS set to a folder, `check_layout` saves screenshots there:
light, dark and phone width.
"""

import json
import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

TIMEOUT_MS = 60_000
DESKTOP = {"width": 1360, "height": 860}
PHONE = {"width": 390, "height": 800}
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Console:
    def __init__(self, page, inputs):
        self.page = page
        self.inputs = inputs
        self.logged = []
        page.on("console", self.record_message)
        page.on("pageerror", lambda error: self.logged.append(str(error)))
        page.on("dialog", lambda dialog: self.logged.append(dialog.message))

    def record_message(self, message):
        if message.type in ("error", "warning"):
            self.logged.append(message.text)

    def sign_in(self, name, password):
        self.send("auth.login", {"Name": name, "Password": password})

    def follow(self, name):
        self.page.get_by_role("link", name=name, exact=True).first.click()
        self.page.wait_for_load_state()

    def press(self, name):
        with self.page.expect_navigation():
            self.page.get_by_role("button", name=name, exact=True).first.click()

    def fill(self, action, fields=None, confirm=None):
        """Expands a form, fills it in by label, and returns its submit button."""
        target = f'form[action$="do={action.replace(":", "%3A")}"]'
        form = self.page.locator(target).first
        if not form.is_visible():
            self.page.locator(f"details:has({target}) > summary").click()
        for label, value in (fields or {}).items():
            control = form.get_by_label(label, exact=True)
            if isinstance(value, bool):
                control.set_checked(value)
            elif isinstance(value, bytes):
                file = {"name": "file", "mimeType": "text/plain", "buffer": value}
                form.get_by_label(f"{label}: read a file").set_input_files(file)
                expect(control).not_to_have_value("")
            else:
                control.fill(value)
        if confirm:
            form.get_by_label("to confirm").fill(confirm)
        return form.locator("button")

    def send(self, action, fields=None, confirm=None):
        button = self.fill(action, fields, confirm)
        with self.page.expect_navigation():
            button.click()

    def download(self, name):
        with self.page.expect_download() as started:
            self.page.get_by_role("button", name=name).click()
        return started.value.suggested_filename, started.value.path().read_text()

    def expect_text(self, *texts):
        for text in texts:
            expect(self.page.locator("main")).to_contain_text(text)

    def expect_refusal(self, status, text):
        """Checks the error shown. Only the failed status may have been logged."""
        expect(self.page.get_by_role("alert")).to_contain_text(text)
        assert all(f"status of {status}" in entry for entry in self.logged), self.logged
        self.logged.clear()

    def values(self):
        return self.page.locator(".value code").all_text_contents()

    def plug_in_security_key(self, has_prf=True):
        """Adds a virtual FIDO2 key, and returns a function that removes it."""
        session = self.page.context.new_cdp_session(self.page)
        session.send("WebAuthn.enable")
        options = {
            "protocol": "ctap2",
            "ctap2Version": "ctap2_1",
            "transport": "usb",
            "hasUserVerification": True,
            "isUserVerified": True,
            "hasPrf": has_prf,
        }
        key = session.send("WebAuthn.addVirtualAuthenticator", {"options": options})
        return lambda: session.send("WebAuthn.removeVirtualAuthenticator", key)

    def check_layout(self, name):
        """Checks that no markup was injected, and that the page fits a phone."""
        assert self.page.locator("main img[src=x], main script").count() == 0, name
        self.screenshot(name)
        self.screenshot(f"{name}-dark", "dark")
        self.page.set_viewport_size(PHONE)
        self.screenshot(f"{name}-phone")
        width = self.page.evaluate("document.documentElement.scrollWidth")
        assert width <= PHONE["width"], f"{name} is {width} wide on a phone"
        self.page.set_viewport_size(DESKTOP)

    def screenshot(self, name, scheme="light"):
        if folder := os.environ.get("KEYWARD_SCREENSHOTS"):
            self.page.emulate_media(color_scheme=scheme)
            self.page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


@contextmanager
def console():
    """Starts the browser. The test's inputs arrive as JSON on standard input."""
    inputs = json.load(sys.stdin)
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH; softhsm/test installs it"
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=CHROMIUM_FLAGS
        )
        page = browser.new_page(viewport=DESKTOP)
        page.set_default_timeout(TIMEOUT_MS)
        driver = Console(page, inputs)
        yield driver
        assert not driver.logged, driver.logged
        browser.close()
