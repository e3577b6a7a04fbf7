"""Paths side by side give what vmap gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlr.tracing.cpu.lanes import LiveLeaves, VectorizedStep


@pytest.mark.parametrize("size", [1, 3, 9, 37])
def test_it_agrees_with_vmap(size, x64):
    random = np.random.default_rng(size)
    table = random.normal(size=(size, 2))

    def step(row, matrix, index):
        shared = row
        for k in range(25):
            shared = jnp.where(shared > row[k % size], shared * 0.5, shared + 1)
        return {
            "reductions": (
                matrix.sum(),
                matrix.max(axis=0),
                matrix.min(axis=1),
                (matrix > 0).any(axis=0),
                (row > -1).all(),
            ),
            "extremes": (jnp.round(row).argmax(), matrix.argmin(axis=1), (row > 0).argmax()),
            "lookups": (row[index], matrix[index], jnp.asarray(table)[index], row.at[index].set(2), matrix[index, 1]),
            "shapes": (
                jnp.stack([row, row * 2], 1).T.ravel(),
                jnp.concatenate([row, np.ones(2)]),
                matrix[:, :1] * table,
            ),
            "of choices": [
                jax.lax.digamma(x)
                for x in (
                    jnp.where(index > 1, 2.5, jnp.where(index < 0, 0.5, 1.5)),
                    jnp.asarray(np.abs(table[:, 0]) + 1)[index],
                    jnp.where(index > 1, 2.5, jnp.abs(row[0]) + 1),
                )
            ],
            "stored": [shared * k + row for k in range(5)],
            "others": (
                jnp.sort(row),
                jnp.cumsum(row),
                row @ matrix,
                jnp.clip(row, -0.5, index),
                table.sum(),
                jax.grad(lambda a: a * index + a)(1.0),
            ),
        }

    arguments = random.normal(size=(size, 16)), random.normal(size=(size, 2, 16)), random.integers(-size, size + 2, 16)
    found = jax.jit(lambda true, *x: VectorizedStep(step, x, true)(*x))(True, *arguments)
    expected = jax.jit(jax.vmap(step, -1, -1))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12, strict=True), found, expected)


def test_operations_that_only_seem_to_do_nothing_are_kept(x64):
    def step(flag, row, whole):
        odd = row.at[0].set(jnp.nan).at[1].set(jnp.inf)
        pieces = jnp.unstack(jnp.stack([row, row * 3]))
        return {
            "neutral": (odd * 1, odd * 0, 0 - row, 1 / row, row / 1, whole & 1, whole | 0, flag & True, flag | True),
            "shapes": (row[None].sum(0), row[None, :, None].squeeze(0), row.reshape(2, 2).T.reshape(4), row[:1].max()),
            "stacks": (jnp.stack(pieces), jnp.stack(pieces, 1), jnp.stack(pieces[::-1])),
            "types": (
                row.astype(np.float32).astype(float),
                row.astype(int).astype(float),
                jnp.asarray(2.5).astype(int),
            ),
            "choices": (jnp.where(flag, odd, row), jnp.where(flag, whole, -1), jnp.where(jnp.asarray(1) > 2, odd, row)),
        }

    random = np.random.default_rng(0)
    arguments = random.random(16) < 0.5, random.normal(size=(4, 16)), random.integers(-9, 9, 16, np.int32)
    found = jax.jit(lambda true, *x: VectorizedStep(step, x, true)(*x))(True, *arguments)
    expected = jax.jit(jax.vmap(step, -1, -1))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def test_loops_of_a_paths_own_and_choices_by_an_index(x64):
    table = np.random.default_rng(0).normal(size=(12, 10))

    def step(row, index):
        def halve(carry):
            count, x = carry
            inner = jax.lax.fori_loop(0, count % 3, lambda k, y: y + table[0, 0], 0.0)
            return count + 1, x / 2 + 1e-3 * inner * row

        return {
            "loop": jax.lax.while_loop(lambda c: (jnp.abs(c[1]).sum() > 0.2) & (c[0] < index), halve, (0, row)),
            "same for all": jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * row[0]), (0, 1.0)),
            "by index": [jnp.where(test, row[0], 1.5) for test in (index == 2, index >= 5, index < 0, index != 7)],
            "nested": jnp.where(index > 3, jnp.where(index > 3, row, jnp.nan), jnp.where(index > 3, jnp.inf, -row)),
            "long row": jnp.asarray(table)[index],
        }

    arguments = np.random.default_rng(1).normal(size=(4, 16)), np.arange(-3, 13, dtype=np.int32)
    found = jax.jit(lambda true, *x: VectorizedStep(step, x, true)(*x))(True, *arguments)
    expected = jax.jit(jax.vmap(step, -1, -1))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12, strict=True), found, expected)


def test_what_one_flag_decides_is_worked_out_once_for_each_case(x64):
    def step(mu, queue, other, row):
        busy = queue > 0
        rate = jnp.where(busy, mu, 0.0)
        return {
            "one flag": (jnp.sqrt(rate + 1), 1 / rate, jnp.where(rate == 0, 7, 3) // busy, rate * ~busy, rate > 1),
            "two flags": (rate + jnp.where(other, mu, 2.0), jnp.where(other, rate, 1.0) * 3, ~busy & other),
            "arrays": (rate * np.arange(3), jnp.where(row > 0, mu, 0.0) + 1, ~(row > 0) & busy),
            "its own": rate * queue,
            "undefined": [jnp.where(busy, 2.5, x).astype(np.int32) for x in (jnp.nan, jnp.inf, -1e30)],
            "out of range": [x << jnp.where(busy, 1, 70) for x in (1, -5)] + [jnp.where(busy, 2, 0) ** 3],
        }

    def run(true, mu, *own):
        return VectorizedStep(lambda *x: step(mu, *x), own, true)(*own)

    random = np.random.default_rng(0)
    arguments = 1.25, random.integers(0, 2, 16), random.random(16) < 0.5, random.normal(size=(3, 16))
    expected = jax.jit(jax.vmap(step, (None, -1, -1, -1), -1))(*arguments)
    found = jax.jit(run)(True, *arguments)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)
    roots = [x.outvars[0].aval.shape for x in jax.make_jaxpr(run)(True, *arguments).eqns if x.primitive.name == "sqrt"]
    assert roots == [(), ()]


@pytest.mark.parametrize("has_a_loop", [False, True])
def test_only_what_bears_on_the_outcome_is_kept_up(has_a_loop, x64):
    def step(old):
        done, total, speed, left, unused = old
        # Were a path to run on past its end, this would count for ever.
        steps = jax.lax.while_loop(lambda k: k != left, lambda k: k + 1, 0) if has_a_loop else left
        new = left == 1, total + speed * steps, speed + 1, left - 1, unused + 1
        return jax.tree.map(lambda a, b: jnp.where(done, a, b), old, new)

    def run(true, start):
        step_all = VectorizedStep(step, (start,), true, LiveLeaves(wanted={0, 1}, done=0))
        return jax.lax.fori_loop(0, 10, lambda _, now: step_all(now), start)

    n = np.arange(1, 9)
    done, total, _, left, unused = jax.jit(run)(True, (n < 0, 0.0 * n, 1.0 + 0 * n, n, 0 * n))
    np.testing.assert_array_equal(total, n * (n + 1) * (n + 2) / 6)
    np.testing.assert_array_equal(left, 0 if has_a_loop else n - 10)
    assert done.all() and not unused.any()
