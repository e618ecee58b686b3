"""Uses the web page in Chromium as a person would. Usage: browse.py FLOW URL [ARGUMENT...]

It runs in the service's folder, and fails on any script error, breach of the security policy or request elsewhere.
"""

import html
import json
import re
import shutil
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Locator, Page, ViewportSize, expect, sync_playwright

PATIENCE_MS = 60_000
PHONE = ViewportSize(width=340, height=700)
DESK = ViewportSize(width=1200, height=800)
NO_TRAFFIC = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def visit(browser: Browser, url: str, screen: ViewportSize, has_script: bool = True) -> Iterator[Page]:
    page = browser.new_page(
        base_url=url,
        viewport=screen,
        java_script_enabled=has_script,
        permissions=["clipboard-read", "clipboard-write"],
    )
    page.set_default_timeout(PATIENCE_MS)
    messages: list[str] = []
    requests: list[str] = []
    page.on("console", lambda message: messages.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: messages.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    assert not [message for message in messages if not re.search("status of 40[13]|DISCONNECTED", message)], messages
    assert all(request.startswith((url + "/", "data:")) for request in requests), requests


def link(page: Page, name: str) -> Locator:
    return page.get_by_role("link", name=name).first


def button(page: Page, name: str) -> Locator:
    return page.get_by_role("button", name=name, exact=True).first


def shows(page: Page, text: str) -> None:
    expect(page.locator("main")).to_contain_text(text, use_inner_text=True)


def sign_in(page: Page, token: str) -> None:
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(token)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def copy(page: Page, name: str) -> str:
    button(page, name).click()
    expect(button(page, "Copied")).to_be_visible()
    return str(page.evaluate("navigator.clipboard.readText()"))


def newcomer(browser: Browser, url: str) -> None:
    with visit(browser, url, DESK) as page:
        page.goto("/")
        shows(page, "No data has arrived yet")
        subprocess.run(copy(page, "Copy"), shell=True, check=True, capture_output=True)
        # The page notices by itself.
        link(page, "Open the workbench").click()
        depths = [60] * 20 + [100] * 20 + [280] * 20
        rows = [{"time": time.time() - 3600 + 60 * n, "data": {"queue.depth": depth}} for n, depth in enumerate(depths)]
        urllib.request.urlopen(f"{url}/1/batch/app", json.dumps(rows).encode()).close()
        link(page, "app").click()
        link(page, "queue.depth").click()
        shows(page, "1 alert in")
        expect(page.locator("svg.chart:visible")).to_have_count(1)

        editor = page.locator("#yaml")
        draft = editor.input_value()
        editor.fill(draft.replace("duration", "duraton"))
        shows(page, "did you mean duration?")
        link(page, "line 4").click()
        assert editor.evaluate("area => area.value.slice(area.selectionStart, area.selectionEnd)") == "duraton: 5m"
        editor.fill(re.sub(r"above: \d+", "above: 30", draft))
        shows(page, "2 alerts in")
        page.locator(".thresholds button").first.click()
        shows(page, "0 alerts in")
        expect(editor).not_to_have_value(re.compile("above: 30}"))
        Path("triggers/t.yaml").write_text(copy(page, "Copy YAML"))

        link(page, "Alerts").click()
        trigger = link(page, "app-queue.depth")
        trigger.focus()
        Path("triggers/t.yaml").write_text(draft.replace("threshold", "treshold").replace("app-", "new-"))
        expect(page.get_by_role("alert")).to_contain_text(re.compile(r"reload failed.*t\.yaml:5: unknown key treshold"))
        expect(trigger).to_be_focused()
        Path("triggers/t.yaml").write_text(draft.replace("RATE_MAX", "RATE_AVG"))
        shows(page, "RATE_AVG")
        expect(page.get_by_role("alert")).to_have_count(0)
        expect(trigger).to_be_focused()

        page.get_by_label("Search").fill("no such thing")
        shows(page, "No trigger or alert matches")
        page.context.set_offline(True)
        expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
        page.context.set_offline(False)
        expect(page.get_by_role("alert")).to_have_count(0)


def check_screen(page: Page, label: str) -> None:
    """The label is there as text, no secret is, and nothing runs off the side."""
    assert f"host={label}" in (page.locator("main").text_content() or ""), page.url
    assert page.locator("b").count() == 0 and "t0ken" not in page.content(), page.url
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), page.url


def brightness(page: Page, selector: str, paint: str) -> int:
    colour = page.locator(selector).first.evaluate("(element, paint) => getComputedStyle(element)[paint]", paint)
    return sum(int(part) for part in re.findall(r"\d+", colour)[:3]) // 3


def woken(browser: Browser, url: str, address: str, label: str) -> None:
    with visit(browser, url, PHONE) as page:
        mail = "data:text/html," + urllib.parse.quote(f'<a href="{html.escape(address)}">Trigger page</a>')
        page.goto(mail)
        link(page, "Trigger page").click()
        sign_in(page, "wrong")
        shows(page, "This token is not known")
        sign_in(page, "read-t0ken")
        expect(page).to_have_url(address)
        assert page.evaluate("document.cookie") == ""
        page.goto(mail)
        link(page, "Trigger page").click()
        for fact in ["Firing for", "depth rose by 180 in 1h (above 100)", "240 - 60 = 180, above 100"]:
            expect(page.locator("#why").get_by_text(fact)).to_be_in_viewport()
        chart = page.locator("svg.chart:visible")
        expect(chart.locator(".window")).to_have_count(2)
        expect(chart).to_contain_text('host="it\'s" \\ two\\nlines 🔥 <b>')
        check_screen(page, label)
        for selector, paint in [("body", "backgroundColor"), (".chart .background", "fill")]:
            page.emulate_media(color_scheme="light")
            assert brightness(page, selector, paint) > 200
            page.emulate_media(color_scheme="dark")
            assert brightness(page, selector, paint) < 50

        # A refresh leaves open what was opened.
        page.get_by_text("1 attempt").click()
        before = page.locator("#deliveries").inner_text()
        expect(page.locator("#deliveries")).not_to_have_text(before, use_inner_text=True)
        expect(page.locator("#deliveries dd")).to_be_visible()
        expect(button(page, "Send again")).to_have_count(0)

        silence = page.get_by_role("link", name="Silence", exact=True)
        silence.click()
        shows(page, "This needs an admin token")
        sign_in(page, "admin-t0ken")
        check_screen(page, label)
        link(page, "Cancel").click()
        silence.click()
        button(page, "4 hours").click()
        expect(page).to_have_url(address)
        shows(page, "Silenced for another")

        link(page, "Alerts").click()
        shows(page, "silenced")
        expect(page.locator("svg.sparkline")).to_be_visible()
        check_screen(page, label)
        link(page, "Silences").click()
        check_screen(page, label)
        button(page, "End").click()
        shows(page, "Nothing is silenced")

        link(page, "Alerts").click()
        link(page, "See why").click()
        shows(page, "HTTP 404")
        check_screen(page, label)
        button(page, "Send again").click()
        shows(page, "There are no failed notifications")

        page.goto(address)
        link(page, "What if").click()
        shows(page, "1 alert in")
        check_screen(page, label)
        button(page, "Sign out").click()
        expect(page.get_by_label("Token")).to_be_visible()


def rack(browser: Browser, url: str) -> None:
    with visit(browser, url, PHONE) as page:
        page.goto("data:text/html;charset=utf-8," + urllib.parse.quote(Path("mail.html").read_text()))
        for control in (link, button):
            expect(page.get_by_text("120 alerts").first).to_be_in_viewport()
            expect(page.locator("body")).to_contain_text("without version=v2 it would be 1", ignore_case=True)
            expect(control(page, "Acknowledge")).to_be_in_viewport()
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), page.url
            with page.expect_navigation():
                control(page, "Acknowledge").click()
        shows(page, "acknowledged")


def press(page: Page, control: Locator) -> None:
    """Tabs to a control, and presses it."""
    for _ in range(100):
        if control.and_(page.locator(":focus-visible")).count():
            with page.expect_navigation():
                page.keyboard.press("Enter")
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab does not reach {control}")


def keyboard(browser: Browser, url: str) -> None:
    with visit(browser, url, DESK, has_script=False) as page:
        page.goto("/")
        sign_in(page, "admin-t0ken")
        press(page, page.get_by_role("link", name="Silence", exact=True))
        press(page, button(page, "1 hour"))
        shows(page, "silenced")
        press(page, link(page, "queue/"))
        shows(page, "240 - 60 = 180, above 100")
        press(page, button(page, "End"))
        press(page, button(page, "Send again"))
        press(page, link(page, "What if"))
        press(page, page.locator(".thresholds button").first)
        shows(page, "0 alerts in")


def main(flow: str, url: str, *arguments: str) -> None:
    chromium = shutil.which("chromium")
    assert chromium, "there is no chromium on PATH"
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=NO_TRAFFIC)
        if flow == "woken":
            woken(browser, url, *arguments)
        else:
            {"newcomer": newcomer, "keyboard": keyboard, "rack": rack}[flow](browser, url)


if __name__ == "__main__":
    main(*sys.argv[1:])
