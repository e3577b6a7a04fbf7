"""From an SBML file to parameters, constants and a model of events."""

import collections
import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.kinds import Built, model_of
from jaxlr.study.sbml import support
from jaxlr.study.sbml.document import read_document
from jaxlr.study.sbml.support import title
from jaxlr.study.sbml.symbols import Symbols, name_of, stoichiometry_of
from jaxlr.study.sbml.triggers import Settle, Trigger, Triggered, passings
from jaxlr.study.schema import SbmlTable
from jaxlr.study.scope import Scope, labelled
from jaxlr.tracing.origins import place

_NOT_A_COUNT = "it is {}, a fractional or negative count. Give amounts as whole numbers of molecules."
_MOST_COUNTED = 2.0**53


class Sbml:
    """An SBML file. `given` holds the values that replace its own."""

    def __init__(self, path: Path, given: Mapping[str, Any]) -> None:
        # The document owns the memory of all its elements.
        self._document, self._notes = read_document(path)
        self._model = model = self._document.getModel()
        if faults := list(support.unreadable(model)):
            raise InputError("\n".join(faults))
        self._symbols = symbols = Symbols(model, given)
        self._notes += support.notes_on_units(model, symbols)
        self.species = [name_of(x) for x in symbols.species]
        self.computed = [name_of(x) for x in symbols.elements if x in symbols.rules or x in symbols.starts]
        self.computed = [x for x in self.computed if x not in self.species or x not in symbols.variables.values()]
        values = {name_of(x): symbols.value(x) for x in (*symbols.parameters, *symbols.compartments)}
        for name, reaction in symbols.reactions.items():
            for x in reaction.getKineticLaw().getListOfParameters() if reaction.isSetKineticLaw() else ():
                values[f"{name}.{x.getId()}"] = x.getValue() if x.isSetValue() else math.nan
        self.values = {name: given.get(name, x) for name, x in values.items() if name not in self.computed}
        """Of the parameters and compartments; NaN where there is none."""
        self.sizes = {name_of(x) for x in symbols.compartments}
        self._reactants = {name: self._counted(x.getListOfReactants()) for name, x in symbols.reactions.items()}
        self._changes = {name: self._net_change(name) for name in symbols.reactions}
        self._counts = {name for change in self._changes.values() for name in change}

    def build(self, table: SbmlTable, fixed: Scope, theta: Mapping[str, Any]) -> Built:
        symbols, model = self._symbols, self._model
        for refusal in support.refusals(model, symbols):
            fixed.note(refusal)
        fixed.definitions = symbols.definitions
        for name in (*symbols.elements, *symbols.reactions):
            with _noting(fixed, title(symbols.elements.get(name) or symbols.reactions[name])):
                symbols.define(name)
        # A flag for a moment can come to light with any formula, so their names are checked by `symbols` alone.
        inner = fixed.opened()
        first = {name: self._first(x, name, inner, theta) for x, name in symbols.variables.items()}
        events = {name: self._reaction(name, table, inner) for name in symbols.reactions}
        triggers = [self._trigger(event, k, inner) for k, event in enumerate(model.getListOfEvents(), 1)]
        for name in table.max_rate.keys() - symbols.reactions.keys():
            fixed.note(f"model.max_rate: {unknown('reaction', name, symbols.reactions)}")
        moments = {
            flag: (inner.reader("the time of a trigger or a switch", x), strict)
            for (x, strict), flag in symbols.moments.items()
        }
        first_flags, clocks = passings(moments)
        triggers = [x._replace(has_rivals=len(triggers) > 1 or len(moments) > 1) for x in triggers]
        # The model's functions go to other processes, where libSBML's objects cannot, so none may hold `self`.
        notes = self._notes

        def initial(theta: Any, draw: Draw) -> dict[str, Any]:
            draw.record.notes += notes
            return {name: settle(read(theta, {}), 0, draw) for name, (read, settle) in first.items()} | first_flags(
                theta
            )

        def make() -> Events:
            made = Triggered(initial, events | clocks, triggers) if triggers else Events(initial, events | clocks)
            # No expression holds these, and a checkpoint must know them.
            options = {x.name: [x.was_true, x.persists, x.saves_values] for x in triggers}
            made.made_with = {**made.made_with, ("stoichiometry",): self._changes, ("options",): options}
            return made

        scope = fixed.plus("the SBML file", [*first, *moments, *symbols.definitions])
        return Built(model_of(scope, make, [*events, *(x.name for x in triggers)]), scope, scope)

    def _first(self, identifier: str, name: str, scope: Scope, theta: Mapping[str, Any]) -> tuple[Any, Settle]:
        key, source = f"the initial {'amount' if name in self.species else 'value'} of {identifier!r}", "0"
        with _noting(scope, key):
            source = self._symbols.initial(identifier).text
        expression, known = scope.expression(key, source), {**scope.constants, **theta}
        with scope.noting():
            value = Evaluation(expression, known).number() if name in self._counts else 0
            if not _is_count(value, 0, np):
                raise expression.error(_NOT_A_COUNT.format(f"{value:.10g}"))
            if value >= _MOST_COUNTED:
                raise expression.error(f"it is {value:.10g}, too large to count one by one. Use a smaller volume.")
        return scope.reader(key, source), self._settle(name, expression.label)

    def _settle(self, name: str, label: str) -> Settle:
        def count(value: Any, before: Any, draw: Draw) -> Any:
            value = jnp.asarray(value, float)
            draw.require(_is_count(value, before, jnp), _NOT_A_COUNT, value, label=label)
            # Rounding also shows the check on derivatives that a count cannot move a little.
            with place(f"{label}, a whole count"):
                return jnp.round(value)

        return count if name in self._counts else lambda value, *_: jnp.asarray(value, float)

    def _counted(self, references: Any) -> dict[str, float]:
        """The molecules on one side of a reaction, less the boundary species."""
        counts: dict[str, float] = collections.defaultdict(float)
        for reference in references:
            species = self._symbols.species.get(reference.getSpecies())
            if species is not None and not species.getBoundaryCondition():
                counts[name_of(species.getId())] += stoichiometry_of(reference)
        return dict(counts)

    def _net_change(self, reaction: str) -> dict[str, float]:
        taken, made = self._reactants[reaction], self._counted(self._symbols.reactions[reaction].getListOfProducts())
        return {name: count for name in taken | made if (count := made.get(name, 0.0) - taken.get(name, 0.0))}

    def _reaction(self, name: str, table: SbmlTable, scope: Scope) -> Event:
        key, source, change = f"the rate of reaction {name!r}", "0", self._changes[name]
        if name_of(name) in self._symbols.definitions:
            source = self._symbols.rate(name).text
        expression = scope.expression(key, source)
        with scope.noting():
            for local in sorted(x for x in expression.names if math.isnan(self.values.get(x, 0))):
                raise expression.error(f"{local!r} has no value. Give it one, in the file or with --set.")
            if "t" in expression.names and name not in table.max_rate:
                bound = f"max_rate = {{ {name} = ... }}"
                raise expression.error(f"it varies in time, so it needs a bound. In a study's [model], add {bound}.")

        needs = {species: count for species, count in self._reactants[name].items() if species in self._counts}

        def then(theta: Any, state: Any, draw: Draw) -> dict[str, Any]:
            for species, count in needs.items():
                message = (
                    f"it fired with too few of {species!r}: it needs {count:g}, and there were {{}}. Make its rate 0 "
                    "there, as in k * A * (A - 1) for a reaction that needs two of A."
                )
                draw.require(state[species] >= count, message, state[species], label=expression.label)
            return {species: state[species] + count for species, count in change.items()}

        bound = scope.reader(f"model.max_rate.{name}", table.max_rate.get(name), time=False)
        return Event(rate=scope.reader(key, source), then=labelled(then, f"reaction {name!r}"), max_rate=bound)

    def _trigger(self, event: Any, position: int, scope: Scope) -> Trigger:
        symbols, trigger, source, assignments = self._symbols, event.getTrigger(), "0", {}
        key = f"the trigger of {title(event)}"
        with _noting(scope, key):
            source = symbols.write(trigger and trigger.getMath()).text
        with scope.noting():
            if "t" in (expression := scope.expression(key, source)).names:
                raise expression.error("a trigger can only compare the time itself with a fixed moment, as t >= 25.")
        for assignment in event.getListOfEventAssignments():
            if (target := assignment.getVariable()) in symbols.variables:
                own, name = f"the assignment to {shorten(target)!r} in {title(event)}", symbols.variables[target]
                with _noting(scope, own):
                    read = scope.reader(own, symbols.stored(target, symbols.write(assignment.getMath())).text)
                    assignments[name] = labelled(_timed(read), read.label), self._settle(name, read.label)
        return Trigger(
            event.getId() or f"event.{position}",
            scope.reader(key, source),
            assignments,
            was_true=trigger is None or not trigger.isSetInitialValue() or trigger.getInitialValue(),
            persists=trigger is None or not trigger.isSetPersistent() or trigger.getPersistent(),
            saves_values=not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime(),
        )


def _timed(reader: Any) -> Any:
    function = UserFunction(reader, reader.label, "theta state", "t")
    return lambda theta, state, t: function.number(theta, state, t=t).astype(float)


def _is_count(value: Any, before: Any, numpy: Any) -> Any:
    """A concentration times a volume is whole only up to rounding. A tiny amount, such as 1e-21 mol, is not 0."""
    with np.errstate(invalid="ignore"):
        whole = numpy.round(value)
        rounding = 1e-6 * (whole > 0) + 1e-12 * value + 1e-15 * before
        return (value >= 0) & (abs(value - whole) <= rounding)


@contextlib.contextmanager
def _noting(scope: Scope, key: str) -> Iterator[None]:
    with scope.noting(key):
        try:
            yield
        except RecursionError:
            raise InputError("its formulas or rules are nested too deeply. Simplify them.") from None
