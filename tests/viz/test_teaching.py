"""What the chapters teach with: checks of exercises, sliders, diagrams and tables."""

import re

import matplotlib.pyplot as plt
import pytest
import torch

from dwigeom import viz


@pytest.fixture
def shown(monkeypatch):
    found = []
    monkeypatch.setattr("IPython.display.display", lambda page: found.append(page.data))
    return found


def unanswered():
    raise NotImplementedError


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (unanswered, "Not answered"),
        (lambda: None, "returns nothing"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: [2, 1], "swapped"),
        (lambda: [[1, 2]], r"shape is \(1, 2\)"),
        (lambda: [1, torch.nan], "not finite"),
        (lambda: [1, 2.5], "off by up to 0.5"),
    ],
)
def test_a_check_says_what_went_wrong(answer, words):
    verdict = viz.check(answer, [1, 2], {"They are swapped.": [2, 1]})
    assert not verdict and re.search(words, repr(verdict))


def test_a_check_must_tell_its_mistakes_from_the_answer():
    assert viz.check(lambda: torch.ones(2, requires_grad=True), [1, 1])
    with pytest.raises(ValueError, match="cannot tell"):
        viz.check(unanswered, [1, 1], {"They are swapped.": [1, 1]})


def test_a_slider_has_a_frame_for_each_value_and_keeps_text_as_text(shown):
    def draw(height):
        figure, ax = plt.subplots(figsize=(1, 1))
        ax.bar(0, height), ax.set_ylim(0, 3)
        return figure

    viz.slider(draw, [1, 2, 3], "<b>{}", alt='"bars"')
    assert len(set(re.findall('base64,([^"]+)', shown[0]))) == 3
    assert "<b>" not in shown[0] and 'alt="&#34;bars&#34;"' in shown[0]


def test_a_box_of_a_diagram_holds_its_text():
    boxes = {"a": (0, 0, "a long title\n(N, 3)", "vector"), "b": (0, 1, "b", "scalar")}
    (ax,) = viz.diagram(boxes, [("a", "b", "length")]).axes
    frame, title = (x.get_window_extent() for x in (ax.patches[0], ax.texts[0]))
    assert frame.contains(*title.min) and frame.contains(*title.max)
    assert [text.get_text() for text in ax.get_legend().texts] == ["scalars", "vectors or tensors"]
    plt.close()


def test_a_table_marks_the_best(shown):
    rows = [{"dice": 0.5, "angle": 9, "n": 1}, {"dice": 0.7, "angle": 20, "n": 2}]
    viz.show_table(rows, list(rows[0]))
    viz.show_table(rows, list(rows[0]), best={"n": "min"})
    assert [re.findall("<strong>(.*?)<", page) for page in shown] == [["9.0", "0.700"], ["1.000"]]


def test_a_table_keeps_text_as_text(shown):
    viz.show_table([{"<i>, mm": "<b>"}], ["<i>, mm"])
    assert "<th>&lt;i&gt;,&nbsp;mm</th>" in shown[0] and "<td>&lt;b&gt;</td>" in shown[0]
