"""Compare a sampler's pathwise derivatives with differences of the same paths, over a tiny step in θ.

They part where a derivative is not that of what was sampled, as when a law's `quantile` and `log_survival` disagree.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxlr.core.parameters import Entry, values_at, with_values_at
from jaxlr.estimators.planning.columns import Rows
from jaxlr.estimators.sampling.sampler import Arguments, Job, Sampler

_PATHS, _MOST_STEPS, _LEAST_WRONG = 64, 256, 4
_STEPS = 1e-6, 1e-5
_TOLERANCE = 0.002


def wrong_slopes(sampler: Sampler, arguments: Arguments, entries: Sequence[Entry]) -> set[Entry]:
    """Those of the `entries` whose derivative is wrong on most paths. They must reach no LR draw."""
    columns, count = sampler.columns, min(_PATHS, sampler.runner.lanes)
    # Paths are cut short, and a warm-up would leave nothing to compare. There are no other settings.
    settings = jax.tree.map(np.zeros_like, arguments.settings)
    arguments = arguments._replace(settings=settings, patience=np.float64(_MOST_STEPS))

    def rows(theta: list[np.ndarray]) -> Rows:
        return columns.rows(sampler.run(Job(arguments._replace(theta=theta), 0, count, count)).samples)

    centre = rows(arguments.theta)

    def wrong_among(entries: Sequence[Entry]) -> set[Entry]:
        at = values_at(arguments.theta, entries)
        direction = np.where(at == 0, 1, at) * np.random.default_rng(0).uniform(0.5, 1, len(at))
        with np.errstate(all="ignore"):
            slopes = np.einsum("mep,e->mp", centre.derivatives[:, [columns.column((x,)) for x in entries]], direction)
            fine, coarse = (
                (rows(with_values_at(arguments.theta, entries, at + step * direction)).values - centre.values) / step
                for step in _STEPS
            )
            # Two steps that agree are free of rounding, and have no kink between them.
            is_clear = (fine != 0) & (np.abs(fine - coarse) < _TOLERANCE / 20 * np.abs(fine))
            is_wrong = is_clear & (np.abs(slopes - fine) > _TOLERANCE * np.abs(fine))
        if not (is_wrong.sum(axis=1) >= np.maximum(_LEAST_WRONG, is_clear.sum(axis=1) / 4)).any():
            return set()
        half = len(entries) // 2
        return wrong_among(entries[:half]) | wrong_among(entries[half:]) if half else set(entries)

    return wrong_among(entries)
