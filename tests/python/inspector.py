"""Drives the inspectors at two URLs in headless Chromium, and prints a request to a model."""

import re
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
HOSTILE = "<script>window.owned = 1</script><img src=x onerror='window.owned = 1'>"
PNG = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk"
    "+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
PDF = "JVBERi0xLjQKJSVFT0YK"

expect.set_options(timeout=30_000)
with sync_playwright() as playwright:
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    browser = playwright.chromium.launch(executable_path=program, args=QUIET)
    # The page's own policy is switched off, so that it is not all that keeps a payload inert.
    for bypass_csp in (True, False):
        page, complaints = browser.new_page(bypass_csp=bypass_csp), []
        page.on("pageerror", lambda error, to=complaints: to.append(error))
        page.on("console", lambda line, to=complaints: to.append(line.text))
        page.goto(sys.argv[1])
        expect(page.locator("svg .box")).to_have_count(7)
        expect(page.locator("svg .edge")).to_have_count(3)

        def send(to, payload=None, page=page):
            page.keyboard.press("4")
            page.select_option("#to", to)
            expect(page.locator("#payload")).not_to_have_value("")
            page.wait_for_url(f"**#send/{to}")
            if payload:
                page.fill("#payload", payload)
            page.press("#payload", "Control+Enter")
            page.wait_for_url("**#conversations/*")

        send("echo", f"<echo>{HOSTILE} & more</echo>")
        expect(page.locator(".step")).to_have_count(2)
        expect(page.locator(".pane").first).to_contain_text(HOSTILE)
        expect(page.locator("mark").last).to_have_text("&")
        assert page.locator("main script, main img").count() == 0
        assert page.evaluate("window.owned") is None

    both = f'<a media-type="image/png">{PNG}</a><b media-type="application/pdf">{PDF}</b>'
    send("relay", f"<relay>{both}</relay>")
    expect(page.locator(".pane img")).to_have_js_property("naturalWidth", 1)
    expect(page.locator(".pane").first).to_contain_text("[70 bytes]")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download the PDF").click()
    assert download.value.path().read_bytes().startswith(b"%PDF-")

    send("calculator")
    expect(page.locator(".step").last).to_contain_text("<result>3</result>")

    send("calculator", "<add><a>1</a><b>25")
    expect(page.locator(".pane").last).to_contain_text("truncated")

    send("analyst")
    expect(page.locator(".step").last).to_contain_text("five")
    expect(page.locator(".heading")).to_contain_text("240 tokens")

    # A slow server neither delays the choice of a listener, nor undoes it or what was typed since.
    held = []

    def hold(route):
        if "list-listeners" in route.request.post_data:
            held.append(route)
        else:
            route.continue_()

    page.route("**/ask", hold)
    page.keyboard.press("4")
    page.select_option("#to", "calculator")
    expect(page.locator("#payload")).to_have_value(re.compile("<add>"))
    page.fill("#payload", "<add><a>4</a><b>5</b></add>")
    while held:
        route = held.pop()
        route.fulfill(response=route.fetch())
    page.press("#payload", "Control+Enter")
    expect(page.locator(".step").last).to_contain_text("<result>9</result>")
    page.unroute("**/ask")

    send("relay", "<relay><a>seven</a><b>1</b></relay>")
    expect(page.locator(".step")).to_have_count(2)
    for key in ("ArrowRight", "j", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".pane").first).to_contain_text("<add><a>seven</a>")
    expect(page.locator(".pane").last).to_contain_text("/add/a")

    for verdict, outcome in (("Approve", "<result>"), ("Deny", "not today")):
        send("risky")
        expect(page.locator(".step .held")).to_be_visible()
        conversation = page.url
        page.keyboard.press("3")
        page.get_by_placeholder("A reason").fill("not today")
        page.get_by_role("button", name=verdict).click()
        expect(page.get_by_text("No call is waiting.")).to_be_visible()
        page.goto(conversation)
        expect(page.locator(".step").last).to_contain_text(outcome)

    send("timer", "<sleep><ms>50000</ms></sleep>")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator(".step").last).to_contain_text("cancelled")

    page.keyboard.press("3")
    page.get_by_role("button", name="Send again").click()
    expect(page.get_by_text("None is stored.")).to_be_visible()

    page.keyboard.press("/")
    page.keyboard.type("seven")
    expect(page.locator(".hit")).to_have_count(1)

    # The second organism's agent hands its conversation to a person.
    page.goto(sys.argv[2])
    expect(page.locator("svg .box")).to_have_count(2)
    send("triage", f"<message><thread>t</thread><triage><![CDATA[{HOSTILE}]]></triage></message>")
    expect(page.locator(".step", has_text="hand-off")).to_contain_text("triage → staff")
    conversation = page.url
    send("triage", "<message><thread>t</thread><triage>anyone?</triage></message>")
    expect(page.locator(".step", has=page.locator(".held"))).to_contain_text("hand-off")
    page.keyboard.press("3")
    expect(page.locator(".said")).to_have_text([f"admin: {HOSTILE}", "admin: anyone?"])
    page.get_by_placeholder("Your answer").fill("Here I am.")
    page.get_by_role("button", name="Answer").click()
    expect(page.locator("article pre")).to_have_text("anyone?")
    page.get_by_placeholder("Your answer").fill("solved")
    page.get_by_role("button", name="Hand to triage").click()
    expect(page.get_by_text("No call is waiting.")).to_be_visible()
    page.goto(conversation)
    expect(page.locator(".step").last).to_contain_text("Welcome back.")
    expect(page.locator(".step", has_text="forwarded")).to_have_count(1)
    page.locator(".step", has=page.locator(".badge.model")).last.click()
    expect(page.locator(".pane").first).to_contain_text("Here I am.")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download it as it was sent").click()
    print(download.value.path().read_text())

    send("triage", "<message><thread>t</thread><triage>go on</triage></message>")
    page.locator(".step", has=page.locator(".badge", has_text="summary")).first.click()
    expect(page.locator(".pane").last).to_have_text("The summaryA person has helped.")
    assert page.evaluate("window.owned") is None
    assert not complaints, complaints
