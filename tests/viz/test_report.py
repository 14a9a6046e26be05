from dataclasses import replace

import numpy as np
import pytest

import dwigeom
from dwigeom.viz import save_report

pytestmark = pytest.mark.slow

NAME = "<b>a & b</b> {{ 1 }} é.nii"


@pytest.fixture
def opened(browser, tmp_path):
    def open_report(result):
        save_report(result, tmp_path / "r.html")
        page, requests = browser.new_page(offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())
        assert len([url for url in requests if not url.startswith("data:")]) == 1
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert len(widths) >= 14 and min(widths) > 50
        assert page.locator("b, script").count() == 0
        return page

    return open_report


def test_the_report_is_whole_offline_and_names_stay_text(registered, opened):
    page = opened(replace(registered, moving=replace(registered.moving, name=NAME)))
    text = page.inner_text("body")
    assert NAME in text and NAME in page.title()
    assert f"{registered.metrics['after']['angle']:.1f}°" in text
    assert page.inner_text(".verdict strong") == "Good"
    page.set_viewport_size({"width": 360, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    angle = page.get_by_role("cell", name=f"{registered.metrics['after']['angle']:.1f}°")
    lines = "x => { const text = new Range(); text.selectNodeContents(x); return text; }"
    assert angle.evaluate_handle(lines).evaluate("text => text.getClientRects().length") == 1


def test_the_scans_take_turns_until_one_is_held(registered, opened):
    page, held = opened(registered), []
    for opacity in "01":
        page.wait_for_function(
            f"getComputedStyle(document.querySelector('.stack > :last-child')).opacity == {opacity}"
        )
    for name in ("Fixed", "Moving, registered"):
        page.get_by_role("radio", name=name).check()
        assert not page.evaluate("document.getAnimations().length")
        held.append(page.locator(".stack .row").first.screenshot())
    assert held[0] != held[1]


def test_a_failure_that_was_asked_for_is_doubtful(registered, opened):
    small = replace(
        registered.moving, affine=np.diag([0.5, 0.5, 0.5, 1]) @ registered.moving.affine
    )
    with pytest.warns(dwigeom.InputWarning):
        result = dwigeom.register(small, registered.fixed, transform="affine", allow_doubtful=True)
    assert result.metrics["verdict"] == "doubtful"
    assert opened(result).inner_text(".verdict").startswith("Doubtful\nIts registration failed")


def test_half_a_brain_is_cut_off_and_a_small_one_doubtful(anatomy, opened):
    scan = replace(anatomy.scan, name=NAME)
    page = opened(dwigeom.segment(scan))
    assert page.inner_text(".verdict strong") == "Good" and NAME in page.title()
    assert "left thalamus" in page.inner_text("body")
    mask = scan.mask.copy()
    mask[: len(mask) // 2] = False
    assert "left thalamus, cut off" in opened(dwigeom.segment(replace(scan, mask=mask))).content()
    small = replace(scan, affine=np.diag([0.6, 0.6, 0.6, 1]) @ scan.affine)
    with pytest.warns(dwigeom.InputWarning):
        page = opened(dwigeom.segment(small, allow_doubtful=True))
    assert "human adults" in page.inner_text(".verdict")
