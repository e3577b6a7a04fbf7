"""One machine that is off or on, written as every kind of study and with any features, and its answers by hand.

It starts off, turns on at rate a, and turns off at rate b. A case is a command and then words, as in "grad sbml fd".
"""

import json

import numpy as np
from scipy.optimize import minimize_scalar
from typer.testing import CliRunner

from jaxlr.cli.main import app
from tests.support.exact import assert_close
from tests.support.sbml_text import reaction, sbml, species

TIME, PRICE = 2.0, 0.1
GAPS = np.random.default_rng(0).exponential(1.0, 400)

_EVENTS = """kind = "events"
state = {{ n = 0 }}
events.up = {{ when = "n == 0", {}, then = {{ n = 1 }} }}
events.down = {{ when = "n == 1", {}, then = {{ n = 0 }} }}"""
_KINDS = {
    "events": (_EVENTS.format('rate = "<a>"', 'rate = "<b>"'), "n"),
    "clocks": (_EVENTS.format('clock = "<up>"', 'clock = "weibull(shape=1, scale=1 / <b>)"'), "n"),
    "network": (
        'kind = "network"\nstations.n = { arrivals = "<up>", service = "exponential(rate=<b>)", capacity = 1 }',
        "n",
    ),
    "reliability": (
        'kind = "reliability"\ncomponents.unit = { life = "<up>", repair = "exponential(rate=<b>)" }',
        "(1 - unit)",
    ),
    "sbml": ('kind = "sbml"\nfile = "model.xml"', "n"),
    "python": ('kind = "python"\nobject = "model.py:chain"', "state"),
    # In each step it is on if a draw at rate a passes b.
    "split": ('kind = "recursion"\nstate = { n = 0 }\nlet.d = "split(<up>, at=<b>)"\nthen.n = "d.above"', "n"),
}
_FLAGS = {
    "precision": ["--precision", 0.05],
    "float32": ["--float32"],
    "order2": ["--order", 2],
    "order0": ["--order", 0],
    "fd_step": ["--fd-step", 0.1],
    "max_paths": ["--max-paths", 1000],
    "convert": ["--convert-rate", 6],
    **{method: ["--method", method] for method in ("lr", "fd", "exact")},
}
_RUN = {
    "importance": "importance = { <b_table> }",
    "learnt": 'importance = "auto"\nlevel = "<n>"',
    "balanced": 'importance = "balanced"',
    "level": 'level = "<n>"',
    "run.precision": "precision = 0.05",
    "run.fd": 'method = "fd"',
    "run.convert": "convert_rate = 6",
    "run.draws": 'method = "lr"\ndraws = { up = "ipa" }',
}


class Case:
    def __init__(self, case, folder, scheduler=None):
        self.command, *self.words = case.split()
        self.folder, self.scheduler, words = folder, scheduler, self.words
        self.kind = next((kind for kind in _KINDS if kind in words), "events")
        self.long_run = "cycles" in words or "runs" in words
        self.a, self.b = ("r[0]", "r[1]") if "list" in words else ("a", "b")
        self.a = "gap.mean" if "inputs" in words else self.a
        self.theta = {self.a: GAPS.mean() if "inputs" in words else 1.0, self.b: 1.5 if "set" in words else 2.0}

    def run(self):
        words, study = self.words, self.folder / "study.toml"
        study.write_text(self._study())
        flags = [flag for word in words for flag in _FLAGS.get(word, ())]
        flags += ["--set", f"{self.b}=1.5"] * ("set" in words) + ["--wrt", self.b] * ("wrt" in words)
        flags += ["--checkpoint", self.folder / "kept"] * ("checkpoint" in words)
        flags += ["--scheduler", self.scheduler] * ("cluster" in words)
        flags += {
            "sweep": [f"{self.b}=1:2", "--points", 3],
            "curves": ["--times", "1,2"],
            "optimize": ["--iterations", 300],
        }.get(self.command, [])
        if self.command != "optimize" and not {"precision", "run.precision"} & {*words}:
            flags += ["--paths", (4096 if "order2" in words else 512) if "runs" in words else 40_000]
        return CliRunner().invoke(app, list(map(str, [self.command, study, *flags, "--json"])))

    def _study(self):
        words, (model, n) = self.words, _KINDS[self.kind]
        fitted, listed = "inputs" in words, "list" in words
        parameters = "r = [1.0, 2.0]" if listed else "b = 2.0" if fitted else "a = 1.0\nb = 2.0"
        tables = {"parameters": parameters * (self.kind != "sbml"), "model": model}
        tables["horizon"] = "steps = 2" if self.kind == "split" else f"time = {TIME}"
        if self.long_run:
            length = "steps = 200" if self.kind == "split" else "time = 200"
            tables["horizon"] = "steady_state = true\n" + (length if "runs" in words else 'regeneration = "<n> == 0"')
        tables["measures"] = f'on = {{ average = "{"d.above" if self.kind == "split" else "<n>"}" }}'
        tables["derived"] = 'odds = "on / (1 - on)"' * ("derived" in words)
        tables["run"] = "\n".join(_RUN[word] for word in words if word in _RUN)
        if self.command == "optimize":
            goal = "odds" if "derived" in words else "on"
            tables["optimize"] = f'minimize = "{goal} + {PRICE} * <b>"\nover = {{ "<b>" = [0.3, 6] }}'
        if fitted:
            (self.folder / "gaps.csv").write_text("gap\n" + "\n".join(map(str, GAPS)))
            tables["inputs.gap"] = 'data = "gaps.csv"\nfamily = "exponential"'
        reactions = [reaction("up", "a * (1 - n)", {"n": 1}), reaction("down", "b * n", {"n": -1})]
        (self.folder / "model.xml").write_text(
            sbml(Species=[species("n")], Reactions=reactions, values={"a": 1, "b": 2})
        )
        a = "1 / theta['gap.mean']" if fitted else "theta['r'][0]" if listed else "theta['a']"
        b = "theta['r'][1]" if listed else "theta['b']"
        chain = f"jaxlr.CTMC(0, lambda theta: [[-({a}), {a}], [{b}, -{b}]])"
        (self.folder / "model.py").write_text(f"import jaxlr\nchain = {chain}\n")
        text = "\n".join(f"[{name}]\n{body}" for name, body in tables.items() if body)
        for mark, meaning in {
            "<up>": "gap()" if fitted else "exponential(rate=<a>)",
            "<a>": "1 / gap.mean" if fitted else self.a,
            "<b>": self.b,
            "<b_table>": "r = [1.0, 1.6]" if listed else "b = 1.6",
            "<n>": n,
        }.items():
            text = text.replace(mark, meaning)
        return text

    def truth(self, measure, theta, time=TIME):
        a, b = 1 / theta[self.a] if "inputs" in self.words else theta[self.a], theta[self.b]
        settled = 1 if self.long_run else 1 + np.expm1(-(a + b) * time) / ((a + b) * time)
        on = np.exp(-a * b) if self.kind == "split" else a / (a + b) * settled
        return on / (1 - on) if measure == "odds" else on

    def best(self, theta):
        def cost(b):
            return self.truth("odds" if "derived" in self.words else "on", theta | {self.b: b}) + PRICE * b

        return minimize_scalar(cost, bounds=(0.3, 6), options={"xatol": 1e-10}).x

    def check(self, done):
        """Hold all that was printed against the truth."""
        assert done.exit_code == 0, done.stderr
        printed = json.loads(done.stdout)
        if self.command == "optimize":
            self._check_optimum(printed["parameters"][self.b])
        elif self.command == "sweep":
            for point in printed["points"]:
                self._check_result(point, self.theta | {printed["parameter"]: point["at"]}, [printed["parameter"]])
        else:
            wanted = [] if "order0" in self.words else [self.b] if "wrt" in self.words else list(self.theta)
            results = [x for x in printed.get("methods", {"": printed}).values() if "refused" not in x]
            assert results
            for result in results:
                self._check_result(result, self.theta, wanted)
        return printed

    def _check_optimum(self, found):
        low, high = found["interval"]
        assert_close(found["value"], (high - low) / 3.92, self.best(self.theta), 0.03)
        if "inputs" in self.words:
            spread = abs(derivative(self.best, self.theta, self.a)) * GAPS.mean() / np.sqrt(len(GAPS))
            assert abs(found["input_stderr"] / spread - 1) < 0.25, f"{found} against {spread}"

    def _check_result(self, result, theta, wanted):
        assert list(result["measures"]) == ["on", "odds"][: 1 + ("derived" in self.words)]
        for name, found in result["measures"].items():

            def truth(theta, name=name):
                return self.truth(name, theta, np.array(result.get("times", TIME)))

            def check(x, *names, truth=truth, name=name):
                # The slack is for the truth's own differences, and for the bias of fd.
                value, exact = np.array(x["value"]), derivative(truth, theta, *names)
                slack = 1e-3 if x.get("method") == "fd" else 1e-6
                assert_close(value, np.array(x["stderr"]) + slack / 4, exact, 0.025, f"{name} in {names}")

            check(found)
            assert set(found.get("gradient", ())) == set(wanted)
            for one in wanted:
                check(found["gradient"][one], one)
                for other in wanted if "order2" in self.words else ():
                    if self.command != "compare" or "refused" not in found["hessian"][one][other]:
                        check(found["hessian"][one][other], one, other)
            if "inputs" in self.words and self.command == "grad":
                slope, scale = found["gradient"][self.a], GAPS.mean() / np.sqrt(len(GAPS))
                exact = abs(derivative(truth, theta, self.a)) * scale
                assert_close(found["input_stderr"], (slope["stderr"] + 1e-4) * scale, exact, exact / 10)


def derivative(f, theta, *names, step=1e-3):
    if not names:
        return f(theta)
    up, down = (derivative(f, theta | {names[0]: theta[names[0]] + x}, *names[1:]) for x in (step, -step))
    return (up - down) / (2 * step)
