"""Figures and notebook tables, of stored results, so that nothing is compiled."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.text import Text

import jaxlr
from jaxlr.core.path_table import PathTable
from tests.stored.test_files import KINDS, RELEASED

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
ODD = "$x^$<b>&"


@pytest.fixture
def loaded(tmp_path):
    def load(document):
        (tmp_path / "x.json").write_text(document if isinstance(document, str) else json.dumps(document))
        return jaxlr.load_result(tmp_path / "x.json")

    return load


def texts(figure):
    return [x.get_text().replace(r"\$", "$") for x in figure.findobj(Text)]


def many(count):
    """Derivative k is k ± 0.5, and the first is refused."""
    document = json.loads((RELEASED / "inputs.json").read_text())
    slopes = {k: {"value": k, "stderr": 0.25, "interval": [k - 0.5, k + 0.5], "method": "lr"} for k in range(count)}
    slopes[0] = {"refused": "no"}
    document["measures"]["stay"] |= {
        "gradient": {f"{'long' * 20}[{k}]": x for k, x in slopes.items()},
        "elasticities": [],
    }
    return document


@pytest.mark.parametrize("kind", KINDS)
def test_users_text_stays_text(kind, loaded):
    text = (RELEASED / f"{kind}.json").read_text()
    for name in ("stay", "speed", "queue"):
        text = text.replace(name, ODD)
    result = loaded(text.replace('"warnings": []', f'"warnings": ["{ODD}"]'))
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//b") is None and ODD in "".join(page.itertext())
    assert " ".join(page.itertext()).split()[: len(str(result).split())] == str(result).split()
    figure = jaxlr.plot(result)
    assert figure._repr_png_().startswith(b"\x89PNG") and any(ODD in x for x in texts(figure))
    assert all(axis.get_xlabel() for axis in figure.axes)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "fit"])
def test_no_text_of_a_file_acts_on_the_terminal(kind, loaded):
    text = re.sub(r'("(?:why|method)": ")', r"\1\\u001b", (RELEASED / f"{kind}.json").read_text())
    for name in ("stay", "speed", "queue"):
        text = text.replace(name, rf"\u001b{name}")
    result = loaded(text)
    assert "\x1b" not in str(result) + result._repr_html_() and r"\x1b" in str(result)


def test_a_table_or_a_figure_does_not_hide_doubts():
    result = jaxlr.load_result(RELEASED / "grad.json")
    assert "warning: A few paths" in result._repr_html_() and "reaches a comparison" in result._repr_html_()
    assert any(x.startswith("Warning: A few paths") for x in texts(jaxlr.plot(result)))


def test_a_hundred_parameters_have_a_label_and_an_interval_each(loaded):
    figure = jaxlr.plot(loaded(many(100)))
    figure.draw_without_rendering()
    labels = [x for axis in figure.axes for x in axis.get_yticklabels()]
    bars = [list(x.get_xdata()) for axis in figure.axes for x in axis.lines if x.get_marker() == "|"]
    assert len({x.get_text() for x in labels}) == 100 and "refused" in texts(figure)
    assert bars == [[k - 0.5, k + 0.5] for k in range(1, 100)]
    boxes = [x.get_window_extent() for x in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_panel_of_small_derivatives_gets_its_own_scale(loaded):
    document = many(100)
    assert len({axis.get_xlim() for axis in jaxlr.plot(loaded(document)).axes}) == 1
    for slope in list(document["measures"]["stay"]["gradient"].values())[50:]:
        slope |= {"value": 0.02, "stderr": 0.005, "interval": [0.01, 0.03]}
    small = jaxlr.plot(loaded(document)).axes[1]
    assert small.get_xlim()[1] < 0.04 and "its own scale" in small.get_title()


def test_what_is_left_out_is_said(loaded):
    assert any("150 largest of 151" in x for x in texts(jaxlr.plot(loaded(many(151)))))
    methods = {"format": 1, "methods": {"lr": many(13), "fd": many(13)}}
    assert "fd, biased" in texts(jaxlr.plot(loaded(methods)))
    assert "No method applies" in texts(jaxlr.plot(loaded({"format": 1, "methods": {"lr": {"refused": "no"}}})))


def test_the_mean_of_paths_counts_those_that_ended():
    short, long = {"t": [0, 1], "x": [0, 2]}, {"t": [0, 3, 4], "x": [0, 6, 10]}
    mean = jaxlr.plot(PathTable([short, long] * 20)).axes[0].lines[-1]
    assert np.interp([0.5, 2, 3.5, 4], *mean.get_data()).tolist() == [0, 1, 4, 6]


@pytest.mark.parametrize("count", [3, 13])
def test_a_method_may_have_any_name(count, loaded):
    names, document = ["_mine", ODD, "refused", "exact"], many(count)
    differences = json.loads(json.dumps(document).replace('"lr"', '"fd"'))
    own = json.loads(json.dumps(document).replace('"lr"', json.dumps(ODD)))
    assert any(x.endswith(f"({ODD})") for x in texts(jaxlr.plot(loaded(own))))

    figure = jaxlr.plot(loaded({"format": 1, "methods": dict.fromkeys(names, own) | {"wide step": differences}}))
    figure.draw_without_rendering()
    assert {*names, "wide step, biased"} <= {x.strip() for x in texts(figure)}
    points = [x for axis in figure.axes for x in axis.lines if x.get_marker() == "o"]
    assert len({x.get_color() for x in points}) == 5
