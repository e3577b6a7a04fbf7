"""Recorded paths."""

from typing import Any

import equinox as eqx
from jax import Array


class Paths(eqx.Module):
    """Paths padded to one length, L steps. Every array's first axis counts paths.

    In continuous time, a path cut by the horizon's time has one last step in which no event fires.
    Nor does one fire at a point that thinning rejects.
    """

    states: Any
    """Shaped like the state, with L + 1 entries: the start, and the state after each step. Padding repeats."""
    times: Array
    """When each of `states` was reached."""
    mask: Array
    """L entries: true for the steps that were taken."""
    events: Array
    """L entries: the index of the event that fired, in the order they were given; -1 for none."""
    outputs: dict[str, Any]
    """L entries of each output of the steps. Padding is 0."""
    draws: dict[str, Any]
    """L entries of each draw. Padding is 0."""
    initial_draws: dict[str, Any]
    """The draws that made the first state."""
    values: Any = None
    """The problem's measure on each path."""
