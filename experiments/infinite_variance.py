"""How often the test for a power law with no finite variance fires, on weights and scores that NumPy draws.

python -m experiments.infinite_variance
"""

from collections.abc import Callable

import numpy as np

from jaxlr.results.confidence import lacks_variance
from jaxlr.results.moments import BATCHES

SIZES, SEEDS = (5120, 102_400), 200
Case = Callable[[np.ndarray], np.ndarray]
"""A function of standard exponentials."""


def weights(factor: float) -> Case:
    return lambda x: np.exp((1 - 1 / factor) * x) / factor


def rare(hits: int) -> Case:
    return lambda x: np.where(np.arange(len(x)) * 7919 % (len(x) - 1) < hits, 1e4 * x, -1)


CASES: dict[str, Case] = {
    **{f"the weight of an exponential, sampled at {k} times its rate": weights(k) for k in (1.5, 1.7, 2, 2.3, 3)},
    "the score of an exponential rate": lambda x: 1 - x,
    "the score of a Weibull shape": lambda x: 1 + np.log(x) * (1 - x),
    **{f"a score that is large on {hits} paths": rare(hits) for hits in (20, 150, 400)},
}


def main() -> None:
    random = np.random.default_rng(0)
    for name, case in CASES.items():
        cells = []
        for size in SIZES:
            peaks = (np.abs(case(random.exponential(size=size))).reshape(-1, BATCHES).max(axis=0) for _ in range(SEEDS))
            cells.append(f"{np.mean([lacks_variance(x, size) for x in peaks]):.0%}")
        print(f"| {' | '.join([name, *cells])} |")


if __name__ == "__main__":
    main()
