"""The dashboard, in headless Chromium. With SCREENSHOTS set to a folder, each test leaves one there."""

import os
import shutil

import pytest
from harness import BINARY, get, run
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=30_000)


@pytest.fixture
def page(request):
    """A page that must raise no error, and ask no host but the node."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        errors = []
        hosts = set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
        page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{request.node.name}.png", full_page=True)
        assert (errors, len(hosts)) == ([], 1)


def test_it_shows_the_site_explains_and_purges_and_keeps_text_as_text(page, site, origin, tmp_path):
    (tmp_path / "config").touch()
    a, b = site(["a", "b"], f"--config={tmp_path / 'config'}", "--price=1500")
    path = "/menu&lt;i&gt;'"
    for node in (a, b, a, a):
        get(f"http://{node.http}{path}")
    run(BINARY, "vm", "push", "guest-1", tmp_path / "key", "--cloudlet", a.grpc)

    page.goto(f"http://{a.admin}/")
    expect(page.locator("#health")).to_have_text("2 of 2 nodes alive")
    expect(page.locator("#hits")).to_have_text("75.0%")
    expect(page.locator("#saved-note")).to_contain_text("75.0% of")
    expect(page.locator("#members tr td:first-child")).to_have_text(["a", "b"])
    expect(page.locator("#accounts tr:last-child td").nth(2)).to_have_text("1,500")
    expect(page.locator("#states td").first).to_have_text("guest-1")
    expect(page.locator("#round-trip")).to_contain_text(" ms")
    expect(page.locator("#downloads")).to_have_text("No download is under way.")
    assert (
        page.locator("#times polyline").count() >= 3
        and page.locator("#shares polygon").count() >= 5
    )

    page.get_by_role("button", name=origin.url + path).click()
    expect(page.locator("#explain-result")).to_contain_text("Stored and fresh on ")
    expect(page.locator("#explain-result")).to_contain_text("tags <u>tag</u>")

    page.select_option("#purge-by", "tag")
    page.fill("#purge-text", "<u>tag</u>")
    page.get_by_role("button", name="Purge", exact=True).click()
    expect(page.locator("#purge-result")).to_have_text("Purged on a, b.")
    page.get_by_role("button", name="Explain", exact=True).click()
    expect(page.locator("#explain-result")).to_contain_text("has since been purged")
    page.fill("#explain-url", "<img src=x>")
    page.keyboard.press("Enter")
    expect(page.locator("#explain-result .bad")).to_contain_text("bad URL")

    (tmp_path / "config").write_text("'<b>key' = 1")
    expect(page.locator("#problems")).to_contain_text('unknown key "<b>key"')
    assert page.locator("main u, main i, main img, #problems b").count() == 0
    a.process.kill()
    expect(page.locator("#health")).to_contain_text("No figures")


def test_it_shows_what_was_saved_and_which_setting_would_save_more(page, site, nginx, tmp_path):
    for path in ("open/a", "checked/a", "&lt;i&gt;/a"):
        (tmp_path / "served" / path).parent.mkdir(parents=True)
        (tmp_path / "served" / path).write_bytes(bytes(4096))
    url = "http://" + nginx("root served; expires 1h;")
    (tmp_path / "config").write_text(
        f"origin = '{url}'\n[[route]]\nprefix = '/checked'\norigin = '{url}'\ncheck-access = true"
    )
    nodes = site(["a", "b"], f"--config={tmp_path / 'config'}", has_own_origin=True)
    for node in nodes:
        get(f"http://{node.http}/open/a")
        for path in ("checked/a", "&lt;i&gt;/a"):
            get(f"http://{node.http}/{path}", Authorization=node.http)

    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(f"http://{nodes[0].admin}/")
    expect(page.locator("#savings td:nth-child(2)")).to_have_text(["4.0 KiB", "4.0 KiB", "0 B"])
    expect(page.locator("#unshared td")).to_have_text(
        [f"{url}/&lt;i&gt;/", "8.0 KiB", "2", "the request has Authorization", "check-access"]
    )
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    setting = page.locator("#unshared code").bounding_box()
    assert setting["x"] + setting["width"] < 390


def test_a_node_that_has_died_is_shown_until_it_is_forgotten(page, site):
    a, b = site(["a", "b"])
    page.goto(f"http://{a.admin}/")
    expect(page.locator("#health")).to_have_text("2 of 2 nodes alive")
    b.process.kill()
    expect(page.locator("#problems")).to_contain_text("cloudlet forget b")
    expect(page.locator("#health")).to_have_text("1 of 2 nodes alive")
    expect(page.locator("#members tr td:first-child")).to_have_text(["a", "b"])

    run(BINARY, "forget", "b", "--cloudlet", a.grpc)
    expect(page.locator("#health")).to_have_text("1 of 1 nodes alive")
    expect(page.locator("#problems")).to_be_empty()


def test_it_asks_for_the_token_and_fits_a_phone(page, site, tmp_path):
    (tmp_path / "token").write_text("sésame\n")
    [node] = site(["a"], f"--admin-token-file={tmp_path / 'token'}")
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(f"http://{node.admin}/")
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#sign-in-result")).to_have_text("That is not the admin token.")
    expect(page.locator("main")).to_be_hidden()

    page.fill("#token", "sésame")
    page.keyboard.press("Enter")
    expect(page.locator("#health")).to_have_text("1 of 1 nodes alive")
    page.reload()
    expect(page.locator("#median-note")).to_have_text("no requests in the last minute")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
