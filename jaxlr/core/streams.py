"""Random numbers addressed by (seed, path, step, draw), so that no result depends on chunks or workers.

With 64-bit types this is SplitMix64 (Steele, Lea and Flood 2014): each draw of each path has its own
start in the sequence, and the step is the offset. Without them it is Philox-4x32-10 (Salmon et al. 2011).
"""

import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.distributions.base import Distribution, Stream
from jaxlr.errors import InputError, whole_number
from jaxlr.typing import PyTree

Address = Array | tuple[Array, Array, Array]
"""Identifies the random numbers of one path: a position for SplitMix64, or the path and the key for Philox."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_INDEX_STRIDE = np.uint64(0xD1B54A32D192ED03)


@jax.jit
def splitmix(z: Array) -> Array:
    """SplitMix64's output function."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def philox(counter: tuple[Array | int, ...], key: tuple[Array | int, ...]) -> tuple[Array, ...]:
    """Philox-4x32 with 10 rounds."""
    a, b, c, d, k0, k1 = (jnp.asarray(word, jnp.uint32) for word in (*counter, *key))
    m0, m1 = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)

    def one_round(_: int, words: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, c, d, k0, k1 = words
        mixed = lax.mulhi(m1, c) ^ b ^ k0, m1 * c, lax.mulhi(m0, a) ^ d ^ k1, m0 * a
        return *mixed, k0 + np.uint32(0x9E3779B9), k1 + np.uint32(0xBB67AE85)

    # Unrolled, the rounds would fuse into one expression that XLA takes long to compile.
    return lax.fori_loop(0, 10, one_round, (*jnp.broadcast_arrays(a, b, c, d), k0, k1))[:4]


class _SplitMixStream(NamedTuple):
    position: Array

    def of(self, words: Array | np.ndarray) -> "_SplitMixStream":
        return _SplitMixStream(self.position + words)

    def uniform(self, index: Array | int = 0) -> Array:
        bits = splitmix(self.position + jnp.asarray(index, jnp.uint64) * _INDEX_STRIDE)
        one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF << 52), jnp.float64)
        return one_to_two - (1 - 2.0**-53)

    def key(self) -> Array:
        bits = splitmix(self.position - _INDEX_STRIDE)
        return _as_key((bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32))


class _PhiloxStream(NamedTuple):
    counter: tuple[Array, Array, Array]
    seed: tuple[Array, Array]

    def of(self, words: Array | np.ndarray) -> "_PhiloxStream":
        return self._replace(counter=(*self.counter[:2], jnp.asarray(words)))

    def uniform(self, index: Array | int = 0) -> Array:
        high, low, _, _ = philox((*self.counter, index), self.seed)
        # A second word fills in small values, which keeps the tail of -log u out to 45 rather than 16.
        u = (high.astype(jnp.float32) + (low.astype(jnp.float32) + 0.5) * 2.0**-32) * 2.0**-32
        return jnp.minimum(u, 1 - 2.0**-24)

    def key(self) -> Array:
        # These are the two words that `uniform` leaves unused.
        return _as_key(*philox((*self.counter, 0), self.seed)[2:])


def _as_key(high: Array, low: Array) -> Array:
    return jax.random.wrap_key_data(jnp.stack([high, low], axis=-1), impl="threefry2x32")


def seed_words(seed: int | Array) -> Array | np.ndarray:
    """Convert a whole number or a JAX key to two 32-bit words."""
    if not isinstance(seed, Array):
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    typed = jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
    if seed.shape != (() if typed else (2,)) or not (typed or seed.dtype == jnp.uint32):
        raise InputError("Give one whole number or one JAX key as the seed; use jax.vmap for several.")
    return jax.random.bits(seed, (2,), jnp.uint32)


def path_address(seed: Array, path: Array) -> Address:
    if jnp.result_type(float) != jnp.float64:
        return path.astype(jnp.uint32), seed[0], seed[1]
    whole_seed = (seed[0].astype(jnp.uint64) << 32) | seed[1].astype(jnp.uint64)
    return splitmix(splitmix(whole_seed + _GOLDEN) + path.astype(jnp.uint64) * _GOLDEN)


def step_stream(address: Address, step: Array | int) -> _SplitMixStream | _PhiloxStream:
    """The random numbers of one step. Its `of(words)` is the stream of one draw."""
    if not isinstance(address, tuple):
        return _SplitMixStream(address + jnp.asarray(step, jnp.uint64) * _GOLDEN)
    path, high, low = address
    return _PhiloxStream((jnp.asarray(step, jnp.uint32), path, jnp.uint32(0)), (high, low))


def words_of(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Hash a draw's name to an offset for each element, so that adding a draw leaves the others' numbers unchanged."""
    digest = hashlib.shake_128(name.encode(errors="replace")).digest(8 * math.prod(shape))
    if jnp.result_type(float) == jnp.float64:
        return np.frombuffer(digest, "<u8").reshape(shape)
    # Elements count up from one hashed word: 32 bits are too few to hash each one without collisions.
    return (np.frombuffer(digest[:4], "<u4") + np.arange(math.prod(shape), dtype=np.uint32)).reshape(shape)


def open_stream(address: Address, step: Array | int, name: str, shape: tuple[int, ...]) -> Stream:
    return step_stream(address, step).of(words_of(name, shape))


def value_like(law: Distribution, shape: tuple[int, ...]) -> PyTree:
    """The shapes and types of a draw's value."""

    def sample() -> PyTree:
        address = path_address(jnp.asarray(seed_words(0)), jnp.zeros((), jnp.uint32))
        return law.sample(law.noise(open_stream(address, 0, "", shape)))

    return jax.eval_shape(sample)
