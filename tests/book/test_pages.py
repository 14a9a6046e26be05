"""Open every page of the built book from disk, in Chromium, with no network."""

import io
import os
import re
import runpy
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname, urlopen

import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
HTML = Path(os.environ.get("DWIGEOM_BOOK_HTML") or ROOT / "_build/html")
PAGES = sorted(HTML.resolve().glob("book/**/*.html"))
PHONE = {"width": 390, "height": 800}
SHOWN = "article img:not([style*='none'])"  # a slider hides all its frames but one

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not PAGES, reason="run `make book` first")]


@pytest.fixture(scope="module", params=PAGES, ids=lambda path: path.stem)
def opened(browser, request):
    """Yield a loaded page with everything unfolded, and the list of what has gone wrong on it."""
    page, faults = browser.new_page(viewport=PHONE, offline=True), []
    page.set_default_timeout(120_000)
    page.route(lambda url: not url.startswith("file:"), lambda route: route.abort())
    page.on("requestfailed", lambda failed: faults.append(f"request for {failed.url}"))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.goto(request.param.as_uri())
    page.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")
    page.evaluate(
        "async () => { await window.MathJax?.startup.promise; await document.fonts.ready }"
    )
    yield page, faults
    page.close()


@pytest.fixture
def page(opened):
    return opened[0]


def each(page, selector, expression):
    return page.eval_on_selector_all(selector, f"all => all.map(e => {expression})")


@cache
def anchors(path):
    return set(re.findall(r'\bid="([^"]+)"', path.read_text(encoding="utf-8")))


def test_maths_is_typeset(page):
    assert all(each(page, "article .math", "e.querySelector('mjx-container')?.offsetWidth > 0"))
    # MathJax shows a macro that it does not know in red, not as an error.
    assert not each(page, "mjx-merror, mjx-mtext[style*='red']", "e.outerHTML")
    prose = page.evaluate("""() => {
        const copy = document.querySelector("article").cloneNode(true);
        copy.querySelectorAll("pre, code, script, mjx-container").forEach(e => e.remove());
        return copy.textContent;
    }""")
    assert not re.findall(r".{0,30}(?:\\[a-zA-Z(\[]|\$|\{glue).{0,30}", prose)


def test_images_load_and_have_alt_text(page):
    for alt, source, width in each(page, SHOWN, "[e.alt, e.src, e.naturalWidth * e.width]"):
        assert width > 0, source
        # Without alt text, Sphinx fills in the name of the file.
        assert alt.strip() and not re.search(r"\.(png|jpe?g|svg|gif)$", alt), source


def test_no_figure_is_empty(page):
    for source in each(page, SHOWN, "e.src"):
        with urlopen(source) as file, Image.open(file) as image:  # a file, or the data itself
            pixels = np.array(image.convert("RGBA"))
        # Axes and their labels are grey, so any colour or any large patch is the figure's own.
        inked = pixels[..., 3] > 128
        assert (
            inked & (np.ptp(pixels[..., :3], axis=-1) > 30)
        ).mean() > 3e-4 or inked.mean() > 0.2, source


def test_every_named_figure_was_drawn(page):
    built = Path(url2pathname(urlsplit(page.url).path))
    source = (ROOT / built.relative_to(HTML.resolve())).with_suffix(".md").read_text("utf-8")
    assert set(re.findall(r"name: (fig-\S+)", source)) <= anchors(built)


def test_plotly_figures_draw_and_rotate(page):
    figures = page.locator(".plotly-figure").all()
    assert page.locator("script[src*='plotly.min.js']").count() == bool(figures)
    for figure in figures:
        assert figure.get_attribute("aria-label")
        figure.locator(".modebar-btn").first.wait_for(state="attached")
        assert not figure.locator("[data-title*='Share'], [data-title*='loud']").count()
        if not figure.evaluate("e => 'scene' in e._fullLayout"):
            assert figure.locator(".trace").count()
            continue
        figure.evaluate("e => e.scrollIntoView({block: 'center', behavior: 'instant'})")
        canvas = figure.locator("canvas").first
        pixels = np.array(Image.open(io.BytesIO(canvas.screenshot())).convert("RGB"))
        assert (np.ptp(pixels, axis=-1) > 40).mean() > 0.002, "nothing coloured was drawn"

        eye = "e => Object.values(e._fullLayout.scene._scene.getCamera().eye)"
        before, box = figure.evaluate(eye), canvas.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 60, y + 20, steps=3)
        page.mouse.up()
        assert not np.allclose(figure.evaluate(eye), before, atol=0.05)


def test_sliders_change_their_figures(page):
    for slider in page.locator(".slider").all():
        control, seen = slider.locator("input"), set()
        for place in (0, int(control.get_attribute("max")) // 3 + 1):
            control.fill(str(place))
            frame = slider.locator("img:visible")
            assert slider.locator("output").inner_text() == frame.get_attribute("data-label")
            seen.add(frame.screenshot())
        assert len(seen) == 2


def test_no_check_passes_on_its_stub(page):
    verdicts = each(page, ".tag_check", "e.querySelector('.verdict')?.textContent")
    assert verdicts == ["✗ Not answered yet."] * page.locator(".tag_stub").count()


def test_a_page_is_light_and_a_chapter_offers_its_notebook(page):
    sources = [urlsplit(x) for x in (page.url, *set(each(page, "article img", "e.src")))]
    assert (
        sum(Path(url2pathname(x.path)).stat().st_size for x in sources if x.scheme == "file") < 3e6
    )
    assert page.locator("#key-points").count() == page.locator("a[href$='.ipynb']").count()


def test_the_decks_work_with_no_network(browser):
    runpy.run_path(ROOT / "book/_ext/slides.py")["main"](HTML)
    decks = sorted(HTML.resolve().glob("slides/*.html"))
    assert len(decks) >= 6
    for deck in decks:
        page, faults = browser.new_page(offline=True), []
        page.on("requestfailed", lambda failed, faults=faults: faults.append(failed.url))
        page.on("pageerror", lambda error, faults=faults: faults.append(str(error)))
        page.goto(deck.as_uri())
        for key in ("ArrowRight", "ArrowRight", "n"):
            page.keyboard.press(key)
        assert page.locator("nav output").inner_text().startswith("3 /")
        assert page.locator("aside:visible").count() == 1 and page.locator("figure").count() > 3
        assert all(each(page, "img", "e.naturalWidth")) and not faults
        page.close()


def test_internal_links_resolve(page):
    links = [urlsplit(link) for link in set(each(page, "a[href]", "e.href"))]
    internal = [link for link in links if link.scheme == "file"]
    assert internal
    for link in internal:
        path = Path(url2pathname(link.path))
        assert path.is_file(), link.geturl()
        assert not link.fragment or unquote(link.fragment) in anchors(path), link.geturl()


def test_page_fits_a_phone(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    stretch = each(page, SHOWN, "e.width * e.naturalHeight / e.height / e.naturalWidth")
    assert stretch == pytest.approx([1] * len(stretch), abs=0.03)


def test_no_cell_complained(page):
    assert not each(page, ".output.stderr, .output.traceback, .problematic", "e.textContent")


def test_no_network_request_or_console_error(opened):
    assert not opened[1]
