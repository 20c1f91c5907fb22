"""Drives examples/web-chat in headless Chromium, from a listed origin and from another."""

import shutil
import sys

from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
FETCH = """(bus) => fetch(`http://${bus}/listeners/assistant?thread=own`, {
    method: "POST", body: '"sum"', headers: {Authorization: "Bearer app-secret"},
}).then((response) => response.headers.get("Xmlpump-Thread"), () => "blocked")"""

listed, foreign, bus = sys.argv[1:]
expect.set_options(timeout=30_000)
with sync_playwright() as playwright:
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    browser = playwright.chromium.launch(executable_path=program, args=QUIET)
    page, errors = browser.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))

    def connect(origin, token):
        page.goto(origin)
        page.fill("#bus", f"ws://{bus}")
        page.fill("#token", token)
        page.press("#token", "Enter")

    def say(text):
        page.fill("#text", text)
        page.press("#text", "Enter")

    for origin, token, fetched in [(foreign, "app-secret", "blocked"), (listed, "wrong", "own")]:
        connect(origin, token)
        expect(page.locator("#status")).to_contain_text("Cannot connect")
        assert page.evaluate(FETCH, bus) == fetched

    connect(listed, "app-secret")
    say("Please refund order 7.")
    expect(page.locator(".draft")).to_have_text("One moment.")
    expect(page.locator(".held")).to_contain_text("<order>7</order>")
    # A fresh page gets the conversation back, with the call that waits.
    connect(listed, "app-secret")
    expect(page.locator(".call")).to_have_text('refund ← {"order":7}')
    page.get_by_role("button", name="Approve").click()
    expect(page.locator(".result")).to_contain_text("The refund is on its way.")
    expect(page.locator(".reply")).to_have_text("Done: a <b> & c.")
    expect(page.locator(".held, #log b")).to_have_count(0)

    # This model never finishes, so its text can only have been streamed.
    say("hang")
    expect(page.locator(".draft")).to_have_text("unfinished")
    page.click("#stop")
    expect(page.locator(".failure")).to_contain_text("cancelled")
    assert not errors, errors
print("ok")
