import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxlr.core import streams


def test_splitmix_known_answers(x64):
    states = np.uint64(1234567) + np.arange(1, 4, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert streams.splitmix(jnp.asarray(states)).tolist() == expected


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    assert tuple(map(int, streams.philox(np.uint32(counter), np.uint32(key)))) == expected


@pytest.mark.parametrize("wide", [True, False], ids=["splitmix", "philox"])
def test_neighbouring_addresses_are_independent(wide):
    def uniforms(seed, path, step, name, index=0):
        address = streams.path_address(jnp.asarray(streams.seed_words(seed)), path)
        return streams.open_stream(address, step, name, (2,)).uniform(index)

    def neighbours(path, step):
        here = uniforms(0, path, step, "a")
        others = [
            (1, path, step, "a"),
            (0, path + 1, step, "a"),
            (0, path, step + 1, "a"),
            (0, path, step, "b"),
        ]
        return jnp.stack([*here, *(uniforms(*at)[0] for at in others), uniforms(0, path, step, "a", 1)[0]])

    with jax.enable_x64(wide):
        paths, steps = np.divmod(np.arange(400_000), 100)
        here, *others = np.asarray(jax.jit(jax.vmap(neighbours))(2 * paths, 2 * steps), float).T
    # 14 tests at the level 1e-4: a false alarm has probability 0.0014.
    assert here.min() > 0 and here.max() < 1
    assert stats.kstest(here, "uniform").pvalue > 1e-4
    assert stats.kstest(np.sqrt(12 * 100) * (here.reshape(-1, 100).mean(axis=1) - 0.5), "norm").pvalue > 1e-4
    for other in others:
        for zoom in (1, 1024):
            cells = np.histogram2d(here * zoom % 1, other * zoom % 1, 32, [[0, 1], [0, 1]])[0]
            assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize(("word", "low", "high"), [(0, 44, 46), (0xFFFFFFFF, 0, 1e-6)])
def test_float32_exponentials_are_not_cut_off(monkeypatch, word, low, high):
    monkeypatch.setattr(streams, "philox", lambda *_: (jnp.uint32(word),) * 4)
    address = streams.path_address(jnp.zeros(2, jnp.uint32), jnp.uint32(0))
    assert low < -jnp.log(streams.open_stream(address, 0, "x", ()).uniform()) < high
