"""The scores of experiments/hand_scores.py, against autodiff."""

import jaxlr
from experiments.hand_scores import CASES, THETA, paths_of
from experiments.papers.tables import Section, markdown

PATHS = 1000


def scores() -> Section:
    rows, failures = [["family", f"largest difference on {PATHS:,} paths"]], []
    for name, case in CASES.items():
        try:
            rows.append(
                [name, f"{jaxlr.check_score(case.problem, THETA, case.score, paths=paths_of(case, PATHS)):.0e}"]
            )
        except jaxlr.ScoreMismatchError as error:
            rows.append([name, "FAILED"])
            failures.append(f"{name}: {error}")
    notes = [*markdown(rows), "", "Differences count relative to 1 + |score|."]
    return Section("Glynn (1989): scores from the paper's formulas, against autodiff", (), notes, failures)
