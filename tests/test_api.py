"""The public names, their arguments, the fields of results and the commands' flags are a promise.

After adding to them, run: python -m tests.test_api > tests/public_api.txt
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import jaxlr
from jaxlr.cli.main import app
from jaxlr.core.path_table import PathTable
from jaxlr.estimators.base import PathTerms, StepTerms
from jaxlr.inputs.fits import Fit
from jaxlr.optimization.result import History, Optimum
from jaxlr.results.comparison import Comparison, HorizonComparison
from jaxlr.results.curve_result import Curve
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.estimates import Estimate
from jaxlr.results.finite_chains import ConditionCM, StationaryDistribution
from jaxlr.results.sweep_result import Sweep

HERE = Path(__file__).parent
RETURNED = [jaxlr.Result, jaxlr.Curves, jaxlr.Fits, jaxlr.Paths, jaxlr.Study, Comparison, Sweep, Optimum, History]
RETURNED += [Fit, Curve, Estimate, Elasticities, PathTable, jaxlr.Estimator, StepTerms, PathTerms, HorizonComparison]
RETURNED += [StationaryDistribution, ConditionCM]


def arguments(function):
    if not inspect.isfunction(function):
        return ""
    found = inspect.signature(function).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in found if x.name != "self"]
    return re.sub(r"<[^>]*>+", "...", str(inspect.Signature(plain)))


def promised():
    for name in sorted(jaxlr.__all__):
        thing = getattr(jaxlr, name)
        if thing not in RETURNED:
            yield name + arguments(inspect.unwrap(thing.__init__ if inspect.isclass(thing) else thing))
    for kind in RETURNED:
        fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        members = {name for name in (*fields, *vars(kind)) if name[0] != "_"} - {"of"}
        yield from (f"{kind.__name__}.{name}" for name in sorted(members))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"jaxlr {name} " + " ".join(x.opts[0] for x in command.params if x.param_type_name == "argument")
        yield from sorted(f"jaxlr {name} {flag}" for x in command.params for flag in x.opts if flag[0] == "-")


def test_the_promise_is_kept():
    assert [line.strip() for line in promised()] == (HERE / "public_api.txt").read_text("utf-8").splitlines()


def test_the_manual_lists_every_name_and_command():
    def listed(page):
        cells = re.findall(r"^\| (.*?) \|", (HERE.parent / "docs" / page).read_text("utf-8"), re.MULTILINE)
        return set(re.findall(r"`(?:jaxlr )?([-\w]+)", " ".join(cells)))

    of_result = {line.removeprefix("Result.") for line in promised() if line.startswith("Result.")}
    assert listed("api.md") == {*jaxlr.__all__, *of_result}
    assert listed("commands.md") >= set(typer.main.get_command(app).commands)
    assert all(getattr(jaxlr, name).__doc__ for name in jaxlr.__all__)
    manual = "".join(page.read_text("utf-8") for page in (HERE.parent / "docs").glob("*.md"))
    assert [line for line in promised() if line.startswith("jaxlr grad --") and line.split()[2] not in manual] == []


if __name__ == "__main__":
    print("\n".join(line.strip() for line in promised()))
