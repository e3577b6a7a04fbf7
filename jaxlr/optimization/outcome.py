"""Run a descent to its end, to a fault or to Ctrl-C, and give what it reached."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxlr.errors import RefusedError, SimulationError, shorten
from jaxlr.optimization.descent import Descent
from jaxlr.optimization.inference import Inference, first_averaged, unknown_answer
from jaxlr.optimization.result import History, Optimum
from jaxlr.results.input_error import Fitted, input_uncertainty

_INTERRUPTED = "It was interrupted, so θ is only what had been reached, and has no interval."


def outcome(
    descent: Descent,
    fits: Mapping[str, Fitted],
    notes: list[str],
    runs: int | None,
    progress: Callable[[int, int], None] | None,
) -> Optimum:
    search, names = descent.search, descent.search.region.names
    size, stopped, values, methods, from_data = len(names), None, {}, {}, None
    try:
        descent.run(progress)
        inference = Inference(descent, fits)
        answer, fresh, history = inference.answer(), inference.fresh, descent.history
    except KeyboardInterrupt:
        stopped, history = "interrupted", descent.history
        recent = history[:, first_averaged(descent) :, :size]
        answer = unknown_answer(descent, recent.mean(axis=1) if recent.size else descent.reached.iterate.x, "")
        answer, notes = answer._replace(doubts=[_INTERRUPTED] * len(history)), [*notes, _INTERRUPTED]
    except (SimulationError, RefusedError) as error:
        history = np.concatenate([descent.history, *descent.before_fault], axis=1)
        if not history.size:
            raise
        where = shorten(", ".join(f"{name} = {x:.6g}" for name, x in zip(names, descent.trying, strict=True)), 160)
        stopped = (
            f"Stopped after {history.shape[1]:,} iterations, at or near {where}. {error}\n"
            "The result holds the last good θ. Narrow the bounds to where the model is sound."
        )
        answer = unknown_answer(descent, history[:, -1, :size], stopped)
    else:
        values, methods = dict(fresh.report.values), dict(zip(names, fresh.methods, strict=True))
        share = f"In {sum(map(bool, answer.doubts)):,} of {runs:,} runs: " if runs else ""
        notes = [*notes, *(share + doubt for doubt in dict.fromkeys(answer.doubts) if doubt), *fresh.warnings]
        if fits:
            found, doubts = input_uncertainty({search.objective: fresh.report.measured()[search.objective]}, fits)
            from_data, notes = found[search.objective], notes + doubts
            if any(fit.edges for fit in fits.values()):
                notes.append("An end of a support was fitted, so the data's error in θ is not normal, as shown.")

    columns = np.moveaxis(history if runs else history[0], -1, 0)
    iterates = dict(zip(names, columns[:size], strict=True))
    gradients = dict(zip(names, search.sign * columns[size + 1 :], strict=True))
    stages = [stage.first for stage in descent.reached.stages]
    return Optimum(
        objective=values.pop(search.objective, None),
        measures=values,
        from_data=from_data,
        methods=methods,
        history=History(iterates, search.sign * columns[size], gradients, stages, first_averaged(descent)),
        stopped=stopped,
        runs=runs and descent.schedule.runs,
        iterations=history.shape[1],
        paths=descent.reached.paths,
        events=descent.reached.events,
        seed=search.options.seed,
        seconds=search.stopwatch.seconds,
        warnings=notes,
        _answer=answer,
        _region=search.region,
        _leaves=search.leaves,
        _layout=search.layout,
    )
