import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.ticker import MaxNLocator

from piezoembed.charts.style import numbers_with_room, round_ticks
from piezoembed.charts.svg import Axis, Panel, chart


def numbers_in(text):
    return [float(one) for one in re.findall(r"-?[\d.]+", text)]


def test_a_point_stands_at_the_labels_of_its_values():
    panel = Panel(Axis.frequency(1e3, 1e5), Axis.magnitude(1e-6, 1e-2, "|Y|"), 200)
    panel.dot(2e4, 1e-3, "red")
    svg = ElementTree.fromstring(chart("one dot", panel))
    labels, dot = {one.text: one for one in svg.iter("text")}, svg.find(".//circle")
    assert "frequency, kHz" in labels
    assert float(dot.get("cx")) == pytest.approx(float(labels["20"].get("x")), abs=0.1)
    assert float(dot.get("cy")) == pytest.approx(200 / 4)
    assert float(labels["10⁻³"].get("y")) == pytest.approx(200 / 4, abs=5)


def test_a_line_breaks_at_a_gap_and_words_stay_text():
    panel = Panel(Axis.numbers(0, 4, "<x>"), Axis.numbers(0, 1, ""), 100)
    panel.line(range(5), [0, 1, np.nan, 0.5, 0.25], "red", tip="<script>")
    svg = ElementTree.fromstring(chart("a & b", panel))
    line = svg.findall(".//path")[-1]
    assert re.findall("[ML]", line.get("d")) == list("MLML")
    assert numbers_in(line.get("d"))[1::2] == [100, 0, 50, 75]
    assert line.find("title").text == "<script>" and svg.findall(".//text")[-1].text == "<x>"


@pytest.mark.parametrize("hz", [0.0, -3.0, 5e4])
def test_a_single_frequency_gets_an_axis_around_it(hz):
    axis = Axis.frequency(hz, hz)
    assert axis.shares(hz) == pytest.approx(0.5) and len(axis.ticks) >= 3


def test_even_ticks_are_those_of_matplotlib():
    random = np.random.default_rng(0)
    for low, high in np.sort(random.normal(size=(50, 2)) * 10.0 ** random.integers(-9, 9, (50, 1))):
        theirs = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(low, high)
        inside = theirs[(low <= theirs) & (theirs <= high)]
        assert round_ticks(low, high, 10) == pytest.approx(inside, abs=1e-9 * (high - low))


def test_numbers_that_would_overlap_are_left_out():
    assert numbers_with_room(np.array([0.5, 0.1, 0.501, 0.9]), [2, 1, 3, 0]) == [1, 0]
