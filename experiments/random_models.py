"""How often `auto` refuses on small random models. Each estimate is held against the exact answer.

python -m experiments.random_models [MODELS]
"""

import collections
import sys
import tempfile
from pathlib import Path

import jaxlr
from tests.support.random_models import check


def main(models: int) -> None:
    counts: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(models):
            methods, beyond_reach = check(seed, Path(folder))
            for name, method in methods.items():
                counts[
                    method or ("refused, with no valid method" if name in beyond_reach else "refused needlessly")
                ] += 1
    print(f"{models} models, {counts.total()} derivatives; every estimate is within 4 standard errors")
    for outcome, count in counts.most_common():
        print(f"{count:5}  {count / counts.total():4.0%}  {outcome}")


if __name__ == "__main__":
    jaxlr.tune_cpu()
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
