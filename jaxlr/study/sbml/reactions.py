"""SBML's reactions, as events with rates."""

import ast
import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.errors import InputError, unknown
from jaxlr.models.events import Event
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import Expression, parse
from jaxlr.study.sbml.checks import collecting, title
from jaxlr.study.sbml.mathml import Text
from jaxlr.study.sbml.reversible import counts_pairs, directions
from jaxlr.study.sbml.scale import Scale
from jaxlr.study.sbml.symbols import Symbols, name_of
from jaxlr.study.scope import Scope, Values, labelled, state_function
from jaxlr.typing import State, Theta

if TYPE_CHECKING:
    import libsbml

Side = dict[str, float]
"""The number of each species on one side of a reaction."""


class Reactions:
    """The reactions of a model whose parameters have these `values`."""

    def __init__(self, model: "libsbml.Model", symbols: Symbols, values: Mapping[str, float]) -> None:
        self._symbols, self._values, scope = symbols, values, Scope({})
        self.mistakes = scope.mistakes
        self.cut_off: list[str] = []
        """The reactions whose laws are for counts, and so are negative at some fractions of a unit."""
        self.constants: set[str] = set()
        """The parameters that stoichiometries and conversion factors use. They set the size of a jump."""
        self._sides = {
            name: (self._side(x, x.getListOfReactants(), scope), self._side(x, x.getListOfProducts(), scope))
            for name, x in symbols.reactions.items()
        }
        self.changes = {name: _net_change(*sides) for name, sides in self._sides.items()}
        self.factors = {name: 1.0 for change in self.changes.values() for name in change}
        """The conversion factor of each species that reactions change."""
        for identifier, species in symbols.species.items():
            factor = species.getConversionFactor() or model.getConversionFactor()
            if factor and name_of(identifier) in self.factors:
                with collecting(scope, f"the conversion factor {factor!r}"):
                    if not 0 < (value := self._constant(symbols.in_run(factor))) < math.inf:
                        raise InputError(f"it is {value:g}. Give it a positive value.")
                    self.factors[name_of(identifier)] = value

    def _side(self, reaction: "libsbml.Reaction", parts: Iterable["libsbml.SpeciesReference"], scope: Scope) -> Side:
        """Count the molecules on one side of a reaction, leaving out boundary species."""
        counts: Side = collections.defaultdict(float)
        for reference in parts:
            species = self._symbols.species.get(name := reference.getSpecies())
            if species is None:
                scope.add_mistake(title(reaction), unknown("species", name, self._symbols.species))
            elif not species.getBoundaryCondition():
                with collecting(scope, f"{title(reaction)}: the stoichiometry of {name!r}"):
                    if not math.isfinite(count := self._constant(self._symbols.stoichiometry(reference))):
                        raise InputError("it is not set. Give a whole number.")
                    if not math.isclose(count, round(count)):
                        raise InputError(f"it is {count:g}, a fractional count. Give a whole number.")
                    counts[name_of(name)] += round(count)
        return dict(counts)

    def _constant(self, formula: Text) -> float:
        expression = parse("its formula", formula.text, definitions=self._symbols.definitions)
        if not expression.names <= self._values.keys():
            raise InputError("it changes as the model runs, which is not supported. Use constant parameters alone.")
        self.constants |= expression.names
        return float(Evaluation(expression, self._values).number())

    def events(self, name: str, scale: Scale, max_rate: object, scope: Scope) -> dict[str, Event]:
        """The reaction's event or, if it is split, those of its two directions."""
        symbols, reaction, key = self._symbols, self._symbols.reactions[name], f"the rate of reaction {name!r}"
        source = "0"
        if name_of(name) in symbols.definitions:
            with collecting(scope, key):
                source = symbols.rate(name).text
                source = symbols.without_time(source) if max_rate is None else source
        law = scope.expression(key, source)
        with scope.collecting():
            for local in sorted(x for x in law.names if math.isnan(self._values.get(x, 0))):
                raise law.error(f"{local!r} has no value. Give it one, in the file or with --set.")
            if "t" in law.names and max_rate is None:
                bound = f"max_rate = {{ {name} = ... }}"
                raise law.error(f"it varies in time, so it needs a bound. In a study's [model], add {bound}.")
        bound = scope.function(f"model.max_rate.{name}", max_rate, time=False)

        def event(rate: Expression, taken: Side, made: Side, hint: str = "") -> Event:
            if scale.firings not in (None, 1) and counts_pairs(rate.tree):
                self.cut_off.append(name)
                rate = dataclasses.replace(rate, tree=ast.Call(ast.Name("max"), [rate.tree, ast.Constant(0.0)], []))
            # A whole conversion factor multiplies the counts. Any other is part of the scale.
            counted = self.factors.keys() & (taken | made)
            steps = {x: round(self.factors[x] * scale.counts[x] / (scale.firings or 1)) for x in counted}
            needs = {x: count * steps[x] for x, count in taken.items() if x in steps}
            change = {x: count * steps[x] for x, count in _net_change(taken, made).items()}
            several = {x: count for x, count in needs.items() if count > 1 and scale.firings}

            def has_enough(theta: Theta, state: State) -> Array:
                # A law for concentrations, such as k * A^2, does not stop at the last molecule.
                return ~jnp.any(jnp.stack([(state[x] > 0) & (state[x] < count) for x, count in several.items()]))

            def then(theta: Theta, state: State, draw: Draw) -> Values:
                for x, count in needs.items():
                    draw.require(state[x] >= count, _too_few(x, count, x in rate.names), state[x], label=rate.label)
                return {x: state[x] + count for x, count in change.items()}

            return Event(
                rate=labelled(state_function(rate), rate.label + hint),
                then=labelled(then, f"reaction {name!r}"),
                when=has_enough if several else None,
                speed=scale.firings,
                max_rate=bound,
            )

        taken, made = self._sides[name]
        if not (reaction.getReversible() or (reaction.getLevel() == 3 and not reaction.isSetReversible())):
            return {name: event(law, taken, made)}
        with collecting(scope, key):
            if rates := directions(law, self.changes[name], self._values):
                forward = scope.expression(f"the forward rate of reaction {name!r}", rates[0])
                backward = scope.expression(f"the backward rate of reaction {name!r}", rates[1])
                return {
                    f"{name}.forward": event(forward, taken, made),
                    f"{name}.backward": event(backward, made, taken),
                }
        return {name: event(law, taken, made, " (not split, so if it runs backwards too, write it as two reactions)")}


def _net_change(taken: Side, made: Side) -> Side:
    return {name: count for name in taken | made if (count := made.get(name, 0.0) - taken.get(name, 0.0))}


def _too_few(species: str, count: float, is_read: bool) -> str:
    remedy = "Make its rate 0 there, as in k * A * (A - 1) for a reaction that needs two of A."
    if not is_read:
        remedy = f'The rate ignores {species!r}. If that stands for a source, give it boundaryCondition="true".'
    return f"it fired with too few of {species!r}: it needs {count:g}, and there were {{}}. {remedy}"
