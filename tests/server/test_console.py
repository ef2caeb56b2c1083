"""The console, in headless Chromium. Screenshots of it go to `target/screenshots`."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import quote

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

SCREENSHOTS = Path(__file__).parents[2] / "target/screenshots"
VIEWS = ["feeds", "search", "item", "history", "formula", "stats"]
SCRIPT = "<script>alert('title')</script>"
MARKUP = '"><img src=x onerror=alert(1)> `a/b\\ #?%'
WIDE = {"width": 1280, "height": 720}
NARROW = {"width": 320, "height": 640}

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "install Chromium, or set CHROMIUM to its path"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A page that fails its test if it runs an alert, breaks its policy, or asks another host."""
    faults = []

    def note_message(message):
        # A refusal by the server is logged too, and some tests ask for one.
        if message.type == "error" and "status of 40" not in message.text:
            faults.append(message.text)

    def note_dialog(dialog):
        faults.append(dialog.message)
        dialog.dismiss()

    def note_request(request):
        if not request.url.startswith("http://127.0.0.1:"):
            faults.append(request.url)

    page = browser.new_page(viewport=WIDE, reduced_motion="reduce")
    page.on("dialog", note_dialog)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", note_message)
    page.on("request", note_request)
    yield page
    page.close()
    assert faults == []


def post(url, route, body, **headers):
    response = httpx.post(f"{url}/v1/{route}", json=body, headers=headers, trust_env=False)
    return response.raise_for_status().json()


def stock(url, **headers):
    items = [
        {"id": "a", "title": "Café jazz", "text": "Über naïve 🎷 harbour", "tags": ["jazz"]},
        {"id": "b", "title": "Free jazz", "tags": ["jazz", "live"]},
        {"id": "c", "title": "Dub techno", "tags": ["techno"]},
    ]
    post(url, "items", [item | {"price": n} for n, item in enumerate(items)], **headers)
    views = [{"item": "a", "user": "bo", "weight": 1.5}, {"item": "b", "user": "cy"}]
    post(url, "signals", views, **headers)
    post(url, "flush", {}, **headers)
    return url


def titles(page, where):
    return page.locator(where).locator(".heading a")


def tab_to(page, control):
    for _ in range(80):
        if control.evaluate("it => it === document.activeElement"):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard cannot reach {control}")


def test_a_like_by_keyboard_moves_the_lists_and_can_be_taken_back(serve, page):
    page.goto(stock(serve()))
    expect(page.get_by_role("combobox", name="User")).to_have_value("bo")
    trending = page.locator("#columns .card").nth(1)
    expect(trending.locator(".heading a")).to_have_text(["Café jazz", "Free jazz", "Dub techno"])
    for_you = titles(page, "#columns .card:first-child")
    expect(for_you).to_have_count(2)
    widths = trending.locator(".bar").evaluate_all("bars => bars.map(it => it.offsetWidth)")
    assert widths[0] / widths[1] == pytest.approx(1.5, abs=0.05)

    like = trending.get_by_role("button", name="Like Free jazz")
    tab_to(page, like)
    page.keyboard.press("Enter")
    expect(trending.locator(".heading a").first).to_have_text("Free jazz")
    expect(for_you).to_have_text(["Dub techno"])
    expect(like).to_have_attribute("aria-pressed", "true")
    expect(like).to_be_focused()
    expect(page.get_by_role("button", name="Undo")).to_be_visible()
    page.keyboard.press("Space")
    expect(trending.locator(".heading a").first).to_have_text("Café jazz")

    page.get_by_role("combobox", name="User").fill("cy")
    expect(for_you.filter(has_text="Café jazz")).to_be_visible()
    page.get_by_label("Profile 3").select_option("following")
    expect(page.locator("#columns .card").nth(2)).to_contain_text("Nothing to show")
    page.reload()
    expect(page.get_by_role("combobox", name="User")).to_have_value("cy")
    expect(page.get_by_label("Profile 3")).to_have_value("following")


def test_a_like_that_leaves_for_you_counts_once_and_can_be_undone(serve, page):
    url = stock(serve())
    page.goto(url)
    for_you = titles(page, "#columns .card:first-child")
    page.get_by_role("button", name="Like Dub techno").first.dblclick(delay=100)
    expect(for_you).to_have_text(["Free jazz"])
    assert len(post(url, "history", {"user": "bo", "kind": "like"})["events"]) == 1
    page.get_by_role("button", name="Undo").click()
    expect(for_you).to_have_count(2)


def test_more_results_and_more_of_a_facet_can_be_asked_for(serve, page):
    url = serve()
    post(url, "items", [{"id": n, "tags": [f"tag {n}"]} for n in range(15)])
    page.goto(url + "/#search")
    for button, shown in [("More results", "#matches a"), ("More", "#facets input")]:
        expect(page.locator(shown)).to_have_count(10)
        page.get_by_role("button", name=button, exact=True).click()
        expect(page.locator(shown)).to_have_count(15)


def test_search_follows_the_typing_with_highlights_and_facets(serve, page):
    page.goto(stock(serve()) + "/#search")
    expect(titles(page, "#matches")).to_have_count(3)
    box = page.get_by_role("combobox", name="Search")
    tab_to(page, box)
    page.keyboard.type("jaz")
    expect(page.locator("#matches .heading mark")).to_have_text(["jazz", "jazz"])
    expect(page.locator("#facets label")).to_have_text(
        ["jazz2", "live1", re.compile("0 to under"), re.compile("from 1")]
    )
    tab_to(page, page.get_by_role("checkbox", name="live 1"))
    page.keyboard.press("Space")
    expect(titles(page, "#matches")).to_have_text(["Free jazz"])
    page.keyboard.press("Space")
    page.get_by_role("checkbox", name="0 to under").click()
    expect(titles(page, "#matches")).to_have_text(["Café jazz"])

    box.fill("harbour")
    expect(page.locator(".snippet")).to_have_text(["Über naïve 🎷 harbour"])
    expect(page.locator(".snippet mark")).to_have_text(["harbour"])


def test_an_item_shows_its_signals_and_a_user_their_history(serve, page):
    url = stock(serve())
    post(url, "signals", [{"item": "c", "user": "bo", "kind": "like"}] * 25)
    page.goto(url + "/#history")
    expect(page.locator("#events tbody a")).to_have_text(["Dub techno"] * 25)
    page.get_by_role("button", name="Older").click()
    expect(page.locator("#events tbody a")).to_have_text(["Café jazz"])
    page.get_by_role("button", name="Newest").click()

    page.get_by_role("link", name="Dub techno").first.press("Enter")
    expect(page.locator("#item h2")).to_have_text("Dub techno")
    expect(page.get_by_role("img", name=re.compile(r"Per hour: 0, .*25"))).to_be_visible()
    page.get_by_label("Over").select_option("a year")
    expect(page.locator("#item")).to_contain_text("up to 25 per 7 days")
    post(url, "signals", [{"item": "c", "kind": "share"}])
    expect(page.locator("#item h3")).to_have_text(["like", "share"])


def test_a_formula_is_ranked_before_it_is_saved(serve, page):
    url = stock(serve())
    post(url, "schema", {"profiles": {"mine": {"score": "0 - price", "filter": "price < 2"}}})
    page.goto(url + "/#formula")
    score = page.get_by_label("Score")
    score.fill("price")
    expect(titles(page, "#preview")).to_have_text(["Dub techno", "Free jazz", "Café jazz"])
    score.fill("prize")
    expect(page.locator("#formula-problem")).to_contain_text('did you mean "price"')

    page.get_by_label("Start from").select_option("mine")
    expect(score).to_have_value("0 - price")
    score.fill("price")
    expect(titles(page, "#preview")).to_have_text(["Free jazz", "Café jazz"])
    expect(titles(page, "#compared")).to_have_text(["Café jazz", "Free jazz"])
    page.get_by_role("button", name="Save").press("Enter")
    expect(titles(page, "#compared")).to_have_text(["Free jazz", "Café jazz"])
    assert [hit["id"] for hit in post(url, "retrieve", {"profile": "mine"})["items"]] == ["b", "a"]


def test_old_data_is_shown_as_of_its_newest_event_and_a_like_leaves_that_alone(serve, page):
    url = serve()
    post(url, "signals", [{"item": "a", "user": "bo", "time": "2015-01-01"}])
    page.goto(url)
    expect(page.get_by_label("Clock")).to_have_value("latest")
    trending = page.locator("#columns .card").nth(1)
    trending.get_by_role("button", name="Like a").click()
    expect(trending.locator(".score")).to_have_text("2")


def test_titles_ids_and_names_are_always_text(serve, page):
    url = serve()
    item = {"id": MARKUP, "title": SCRIPT, "text": SCRIPT, "creator": MARKUP, "tags": [MARKUP]}
    definitions = {"signals": {SCRIPT: {}}, "fields": {MARKUP: "keyword"}}
    post(url, "schema", definitions | {"profiles": {SCRIPT: {"score": "1"}}})
    post(url, "items", [item | {MARKUP: SCRIPT}, {"id": "other", "title": "Another script"}])
    post(url, "signals", [{"item": MARKUP, "user": SCRIPT, "kind": SCRIPT}])
    post(url, "flush", {})

    policy = page.goto(url).headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy
    page.get_by_role("link", name=SCRIPT).first.click()
    expect(page.locator("#item h2")).to_have_text(SCRIPT)
    expect(page.locator("#item h3")).to_have_text(SCRIPT)
    expect(page.locator("#item dd").first).to_have_text(MARKUP)
    page.screenshot(path=SCREENSHOTS / "script-title.png")

    page.get_by_role("link", name="Search").click()
    page.get_by_role("combobox", name="Search").fill("script")
    expect(page.locator("#matches mark").first).to_have_text("script")
    expect(page.get_by_role("checkbox", name=SCRIPT)).to_be_visible()
    for box in page.locator("#facets input").all():
        box.click()
    expect(titles(page, "#matches")).to_have_text([SCRIPT])

    page.get_by_role("link", name="History").click()
    expect(page.locator("#events h2")).to_have_text(SCRIPT)
    page.get_by_role("link", name="Formula").click()
    page.get_by_label("Score").fill(SCRIPT)
    expect(page.locator("#formula-problem")).to_contain_text("<script>")
    page.goto(f"{url}/#item/{quote(SCRIPT)}")
    expect(page.locator("#item")).to_contain_text(f'there is no item "{SCRIPT}"')
    expect(page.locator("body script, main img")).to_have_count(0)


def test_with_a_token_it_asks_for_one_and_the_second_only_looks(serve, page):
    url = stock(serve(EBB_TOKEN="writer", EBB_READ_TOKEN="reader"), Authorization="Bearer writer")
    page.goto(url)
    token = page.get_by_label("needs its token")
    expect(token).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_contain_text("missing or wrong")
    expect(token).to_be_focused()
    page.keyboard.type("reader\n")
    page.get_by_role("button", name="Like Free jazz").first.click()
    expect(page.get_by_role("alert")).to_contain_text("can only read")


def test_an_empty_database_shows_every_view(serve, page):
    url = serve()
    words = [
        "Nothing to show",
        "Nothing to show",
        "Give an item",
        "Pick a user",
        "Nothing",
        "normal",
    ]
    for view, expected in zip(VIEWS, words, strict=True):
        page.goto(f"{url}/#{view}")
        expect(page.locator(f"#{view}-view")).to_contain_text(expected)
        expect(page.locator("#problem")).to_be_hidden()


@pytest.mark.parametrize(("size", "scheme"), [(WIDE, "light"), (NARROW, "dark")])
def test_every_view_of_the_demo_fits_the_screen(serve, page, size, scheme):
    page.set_viewport_size(size)
    page.emulate_media(color_scheme=scheme)
    url = serve("demo", "--serve")
    parts = [".bar", ".bar", ".series", "tbody a", "#preview .bar", "#weights .bar"]
    for view, part in zip(VIEWS, parts, strict=True):
        page.goto(f"{url}/#{view}/jazz-1")
        expect(page.locator(f"#{view}-view").locator(part).first).to_be_attached()
        if view == "feeds":
            page.get_by_label("Every term").check()
            expect(page.get_by_text("other terms")).to_have_count(0)
            page.get_by_label("Every term").uncheck()
            expect(page.get_by_text("other terms").first).to_be_visible()
        if view == "search":
            page.get_by_role("combobox", name="Search").fill("live recor")
            expect(page.locator("#matches mark").first).to_be_visible()
        if view == "stats":
            rate = page.locator("#tiles .card", has_text="Signals a second").locator("strong")
            expect(rate).to_have_text(re.compile(r"^[1-9]"))
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"], view
        page.screenshot(path=SCREENSHOTS / f"{view}-{size['width']}.png")
