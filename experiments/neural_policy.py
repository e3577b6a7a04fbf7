"""Train a neural network to admit customers to a queue, through `jaxlr.expectation` and optax.

python experiments/neural_policy.py [PLOT]

In each slot a customer may come and one may leave. Each one admitted earns a fee, and each one held costs 1 a slot.
Policies are judged by their exact profit, from the chain's matrix.
"""

import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlr
from jaxlr.plots.figures import panels, save

ARRIVAL, SERVICE, FEE, ROOM, SLOTS = 0.6, 0.4, 20.0, 20, 96
LENGTHS = np.arange(ROOM + 1)
ITERATIONS, PATHS = 200, 64


def admission(policy: Any, queue: Any) -> Any:
    # A probability that rounds to 0 or 1 has no score.
    return 0.001 + 0.998 * jax.nn.sigmoid(policy(jnp.atleast_1d(queue / 4 - 1)))


def slot(policy: Any, queue: Any, draw: Any) -> Any:
    admitted = draw("admits", jaxlr.Bernoulli(ARRIVAL * admission(policy, queue))) * (queue < ROOM)
    left = draw("leaves", jaxlr.Bernoulli(SERVICE)) * (queue > 0)
    return queue + admitted - left, {"profit": FEE * admitted - queue}


def exact_profit(admits: np.ndarray) -> float:
    up, down = ARRIVAL * admits * (LENGTHS < ROOM), SERVICE * (LENGTHS > 0)
    moves = np.diag((up * (1 - down))[:-1], 1) + np.diag((down * (1 - up))[1:], -1)
    moves += np.diag(1 - moves.sum(axis=1))
    return np.mean([np.linalg.matrix_power(moves, n)[0] @ (FEE * up - LENGTHS) for n in range(SLOTS)])


def main() -> None:
    jaxlr.tune_cpu()
    policy = eqx.nn.MLP(1, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    problem = jaxlr.Problem(jaxlr.Recursion(0, slot), jaxlr.Average("profit"), jaxlr.Horizon(steps=SLOTS))
    profit, optimizer = jaxlr.expectation(problem, PATHS), optax.adam(0.01)
    weights = eqx.filter(policy, eqx.is_array)

    @eqx.filter_jit
    def train(policy: Any, state: Any, key: Any) -> Any:
        updates, state = optimizer.update(eqx.filter_grad(lambda policy: -profit(policy, key))(policy), state)
        policy = eqx.apply_updates(policy, updates)
        return policy, state, jax.vmap(lambda queue: admission(policy, queue))(LENGTHS)

    state, profits, started = optimizer.init(weights), [], time.process_time()
    for key in jax.random.split(jax.random.key(1), ITERATIONS):
        policy, state, admits = train(policy, state, key)
        profits.append(exact_profit(np.asarray(admits, float)))
    best, threshold = max((exact_profit(threshold > LENGTHS), threshold) for threshold in LENGTHS)
    size = sum(x.size for x in jax.tree.leaves(weights))
    print(f"{size:,} weights, {ITERATIONS} steps of {PATHS} paths, {time.process_time() - started:.0f} s of CPU")
    print(f"profit {profits[0]:.3f} at first and {profits[-1]:.3f} at last: {profits[-1] / best:.1%} of the {best:.3f}")
    print(f"of the best threshold policy, which admits while fewer than {threshold} are there")

    figure, (learning, shape) = panels(2, height=3.4)
    learning.plot(profits, label="network")
    learning.axhline(best, color="C1", label="best threshold")
    learning.set(xlabel="step", ylabel="exact profit per slot")
    learning.legend()
    shape.plot(LENGTHS, admits, "o")
    shape.step(LENGTHS, threshold > LENGTHS, where="mid")
    shape.set(xlabel="customers there", ylabel="probability of admission", xticks=LENGTHS[::2])
    save(figure, sys.argv[1] if len(sys.argv) > 1 else "neural_policy.png")


if __name__ == "__main__":
    main()
