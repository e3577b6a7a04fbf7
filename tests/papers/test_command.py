"""`python -m experiments.papers`: its exact values, its verdicts, its studies and its plots."""

import dataclasses
import re
from pathlib import Path

import pytest

import jaxlr
from experiments.papers import __main__ as command
from experiments.papers import exact_glasserman, exact_jackson, exact_lecuyer, glasserman, jackson, lecuyer, plots
from experiments.papers.findings import Finding, Printed
from experiments.papers.studies import FOLDER
from experiments.papers.tables import Section
from tests.papers.test_glasserman import TABLES, WAYS

RIGHT = Finding("n = 5", "PA", 1.0, 0.01, 0.0196, 10_000, exact=1.0, exact_variance=1.0)


def test_exact_values_of_lecuyers_queues():
    assert exact_lecuyer.slope(exact_lecuyer.sojourn_of_table_1, 0.5) == pytest.approx(3.98011319, abs=1e-7)
    assert exact_lecuyer.slope(exact_lecuyer.sojourn_of_table_2, 0.9) == pytest.approx(16.67117125, abs=1e-7)


def test_exact_values_of_glassermans_tables():
    for n, (derivative, *variances) in TABLES.items():
        assert exact_glasserman.derivative(n) == pytest.approx(derivative)
        for (converted, method), variance in zip(WAYS, variances, strict=True):
            found = exact_glasserman.moments("PA" if method == "ipa" else "LR", n, converted)
            assert found == (pytest.approx(derivative), pytest.approx(variance, rel=5e-4))


@pytest.mark.parametrize(
    ("case", "derivative", "mean"),
    [
        ("mesh, symmetric K", 6.44946, 6.44946),
        ("mesh, asymmetric K", 6.44946, 5.942216),
        ("CM fails", 6.214603, 1.746537),
    ],
)
def test_exact_means_of_ipa_on_a_network(case, derivative, mean):
    routing, rule, *_ = jackson.CASES[case]
    assert exact_jackson.derivative(routing) == pytest.approx(derivative)
    assert exact_jackson.moments(routing, rule)[0] == pytest.approx(mean)


@pytest.mark.slow
def test_ipa_has_its_exact_bias_where_condition_cm_fails():
    found = jackson.estimate("CM fails")
    assert found.failure is None and found.stderr < 0.02
    assert "condition CM" in jackson.refusal("CM fails")


def test_the_misprints_of_table_4(monkeypatch):
    class Unrun:
        """The marks rest on the exact values alone."""

        paths = 100

        def to_records(self):
            return [{"measure": "life", "parameter": "theta", "value": 0, "stderr": 1, "low": -2, "high": 2}]

    monkeypatch.setattr(lecuyer, "estimate_life", lambda *_: Unrun())
    findings = lecuyer.table_4().findings

    def marked(doubt):
        return {(x.row, x.estimator) for x in findings if x.printed_doubt == doubt}

    assert [x.printed_exact for x in findings if x.exact_is_misprinted] == ["0.4346", "1.5145", "1.6703"]
    assert marked("too far") == {("15 of 20, Weibull", "IPA")} and len(marked("misses")) == 5
    assert marked("too narrow") == {(f"{k} of 50, exponential", x) for k in (10, 40) for x in ("LR1", "LR2", "MC")}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_each_study_loads_and_asks_for_the_papers_estimator(path):
    options = jaxlr.load_study(path).options
    assert options.get("plain") or options["method"] == "lr2"


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["LR1", "LR2", "IPA", "MC"])
def test_a_row_of_table_4(estimator):
    system = lecuyer.System(8, 6, False, 2.0)
    derivative, variances = exact_lecuyer.k_out_of_n(*system)
    result = lecuyer.estimate_life(estimator, system, paths=20_000)
    found = Finding.of("", estimator, result, "life", "theta", exact=derivative, exact_variance=variances[estimator])
    assert derivative == pytest.approx(1 / 6 + 1 / 7 + 1 / 8) and found.failure is None


def test_a_cell_of_glassermans_table_2():
    result = glasserman.estimate_time("LR", 5, True, paths=20_000)
    assert Finding.of("", "LR", result, "time", "theta", exact=-0.65625, exact_variance=5.983).failure is None


@pytest.mark.parametrize(
    ("change", "words"),
    [({"estimate": 1.05}, "5.0 standard errors"), ({"exact_variance": 2.0}, "should be 2"), ({"stderr": 0}, "inf")],
)
def test_a_wrong_estimate_fails_the_command(change, words, monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(command.PARTS, "scores", lambda: Section("Title", [dataclasses.replace(RIGHT, **change)]))
    assert command.main(["scores", "--output", str(tmp_path)]) == 1
    out, err = capsys.readouterr()
    assert "FAILED" in out and words in err


def test_every_figure_is_drawn(tmp_path):
    section = Section("Title", [dataclasses.replace(RIGHT, printed=Printed("1.01", "0.02", 10_000))])
    drawn = plots.draw_all(dict.fromkeys(command.PARTS, section), tmp_path)
    assert [path.name for path in drawn if path.read_bytes().startswith(b"\x89PNG")] == list(plots.FIGURES)


def test_the_manual_lists_every_part():
    page = (Path(__file__).parents[2] / "docs" / "papers.md").read_text(encoding="utf-8")
    assert set(command.PARTS) <= set(re.findall(r"`([\w-]+)`", page))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["lecuyer-2", "network"])
def test_a_part_passes(part, tmp_path, capsys):
    assert command.main([part, "--output", str(tmp_path)]) == 0
    assert "Every check passed" in capsys.readouterr().out and len(list(tmp_path.iterdir())) == 1
