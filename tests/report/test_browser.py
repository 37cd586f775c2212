"""The page in a real browser."""

import shutil

import pytest
from browser import Browser
from report.reading import ODD_NAMES

BROKEN_NUMBERS = """[...document.querySelectorAll("table:not(.words) td")].filter(cell => {
  const text = cell.firstChild, range = new Range();
  return [...text.data.matchAll(/[^ ]+/g)].some(word => {
    range.setStart(text, word.index);
    range.setEnd(text, word.index + word[0].length);
    return range.getClientRects().length > 1;
  });
}).map(cell => cell.textContent)"""
CUT_OFF = """[...document.querySelectorAll("html, .rows, th, td, dd, pre")]
  .filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.textContent.slice(0, 60))"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"none of {', '.join(names)} is on PATH")
    tab = Browser(program, tmp_path_factory.mktemp("profile"))
    yield tab
    tab.close()


@pytest.mark.parametrize("width", [1200, 375])
def test_the_page_stands_alone_and_fits(browser, full, width):
    browser.open(full.path, width)
    browser.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert browser.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert browser.evaluate(CUT_OFF) == browser.evaluate(BROKEN_NUMBERS) == []
    asked = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert {url for url in asked if not url.startswith("data:")} == {full.path.as_uri()}
    for kind in ("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled"):
        assert browser.seen(kind) == []


def test_names_stay_text_and_can_be_found(browser, full):
    browser.open(full.path, 1200)
    shown = "[...document.querySelector('#zones tbody').rows].filter(r => !r.hidden).map(r => r.cells[0].innerText)"
    assert browser.evaluate(shown)[1 : 1 + len(ODD_NAMES)] == ODD_NAMES
    assert not browser.evaluate("[...document.querySelectorAll('b')].some(each => each.textContent == 'x')")
    browser.evaluate("document.querySelector('#zones input').focus()")
    browser.call("Input.insertText", text="<B>")
    assert browser.evaluate(shown) == ["<b>x</b>"]


def test_print_shows_every_zone(browser, full):
    browser.open(full.path, 660)
    browser.call("Emulation.setEmulatedMedia", media="print")
    hidden = browser.evaluate(
        "(rows => rows.scrollHeight - rows.clientHeight)(document.querySelector('#zones .rows'))"
    )
    cut = browser.evaluate(CUT_OFF)
    browser.call("Emulation.setEmulatedMedia", media="")
    assert (hidden, cut) == (0, [])
