"""The built book (make book) has no broken link, TeX error or raw directive in a real browser."""

import re
import shutil
from functools import cache
from html import unescape
from urllib.parse import unquote, urlsplit

import pytest
from support import ROOT

from spatialpanel.book import notebooks

SITE = ROOT / "_build" / "html"
PAGES = [name.replace(".ipynb", ".html") for name in notebooks()] + ["reference.html"]
pytestmark = [pytest.mark.release, pytest.mark.parametrize("page", PAGES)]

INSPECT = """
const done = arguments[0], article = document.querySelector("article");
const maths = article.querySelectorAll(".math").length;
Promise.resolve(maths && MathJax.startup.promise).then(() => {
  const all = selector => [...article.querySelectorAll(selector)];
  const errors = all("mjx-merror, mjx-mtext[style*='red'], mtext[mathcolor='red']");
  const untypeset = all(".math").filter(x => !x.querySelector("mjx-container"));
  const images = all("img").filter(x => !x.naturalWidth);
  const code = all(".cell_input").map(x => x.textContent).join("\\n");
  article.querySelectorAll(".math, pre, code, .sig, .text_html").forEach(x => x.remove());
  const faults = [...errors, ...untypeset].map(x => x.textContent).concat(images.map(x => x.src));
  done([faults, article.textContent, code]);
});
"""


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert chromium and driver, "Install chromium and chromium-driver."
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless no-sandbox disable-gpu disable-quic no-first-run disable-sync"
    for flag in [*flags.split(), "disable-background-networking", "disable-component-update"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        session.set_script_timeout(120)
        yield session


@cache
def anchors(path):
    return set(re.findall(r'\bid="([^"]+)"', path.read_text(encoding="utf-8")))


def test_links(page):
    path, broken = SITE / page, []
    for link in set(re.findall(r'\b(?:href|src)="([^"]+)"', path.read_text(encoding="utf-8"))):
        parts = urlsplit(unescape(link))
        if parts.scheme or parts.netloc:
            continue
        target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
        if not target.exists() or (parts.fragment and parts.fragment not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_renders(browser, page):
    browser.get((SITE / page).as_uri())
    faults, prose, code = browser.execute_async_script(INSPECT)
    assert faults == []
    assert (
        re.findall(
            r".{0,30}(?:\$[^\s\d]|\\[a-z]{2,}|:::|\{container\}|\)=\n|\*\*\w|\]\().{0,30}", prose
        )
        == []
    )
    assert not re.search(r"^# ?\|", code, re.MULTILINE)
