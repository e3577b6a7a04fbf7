"""Build a study's parameters, constants and `Events` model from an SBML file."""

import collections
import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.study import schema
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.models import BuiltModel, model_or_placeholder
from jaxlr.study.sbml import checks
from jaxlr.study.sbml.checks import title
from jaxlr.study.sbml.document import read_document
from jaxlr.study.sbml.symbols import Symbols, name_of, stoichiometry_of
from jaxlr.study.sbml.triggers import Check, Trigger, Triggered, time_flags
from jaxlr.study.scope import Labelled, Scope, Values, labelled, state_function
from jaxlr.tracing.origins import place
from jaxlr.typing import PyTree, Real, State, Theta

if TYPE_CHECKING:
    import libsbml

_NOT_A_COUNT = "it is {}, a fractional or negative count. Give amounts as whole numbers of molecules."
_MOST_COUNTED = 2.0**53


class Sbml:
    """An SBML file. `given` holds the values that replace its own."""

    def __init__(self, path: Path, given: Mapping[str, float]) -> None:
        # The document owns the memory of all its elements.
        self._document, self._notes = read_document(path)
        self._model = model = cast("libsbml.Model", self._document.getModel())
        if faults := list(checks.fatal_faults(model)):
            raise InputError("\n".join(faults))
        self._symbols = symbols = Symbols(model, given)
        self._notes += checks.notes_on_units(model, symbols)
        self.species = [name_of(x) for x in symbols.species]
        self.computed = {name_of(x) for x in symbols.elements if x in symbols.formulas}
        self.computed -= set(self.species) & set(symbols.variables.values())
        values = {name_of(x): symbols.value(x) for x in (*symbols.parameters, *symbols.compartments)}
        for name, reaction in symbols.reactions.items():
            for x in reaction.getKineticLaw().getListOfParameters() if reaction.isSetKineticLaw() else ():
                values[f"{name}.{x.getId()}"] = x.getValue() if x.isSetValue() else math.nan
        self.values = {name: given.get(name, x) for name, x in values.items() if name not in self.computed}
        """The values of the parameters and compartments, or NaN where there is none."""
        self.sizes = {name_of(x) for x in symbols.compartments}
        self._reactants = {name: self._molecules(x.getListOfReactants()) for name, x in symbols.reactions.items()}
        self._changes = {name: self._net_change(name) for name in symbols.reactions}
        self._counts = {name for change in self._changes.values() for name in change}

    def build(self, table: schema.SbmlTable, outer: Scope, theta: Theta) -> BuiltModel:
        symbols, model = self._symbols, self._model
        for fault in checks.faults(model, symbols):
            outer.add_mistake("", fault)
        outer.definitions = symbols.definitions
        for name in (*symbols.elements, *symbols.reactions):
            with _collecting(outer, title(symbols.elements.get(name) or symbols.reactions[name])):
                symbols.define(name)
        # Any formula may add a time flag to the state, so `symbols` checks the names and the scope does not.
        inner = outer.with_any_names()
        first = {name: self._initial(x, name, inner, theta) for x, name in symbols.variables.items()}
        events = {name: self._reaction(name, table, inner) for name in symbols.reactions}
        triggers = [self._trigger(event, k, inner) for k, event in enumerate(model.getListOfEvents(), 1)]
        for name in table.max_rate.keys() - symbols.reactions.keys():
            outer.add_mistake("model.max_rate", unknown("reaction", name, symbols.reactions))
        moments = {
            flag: (state_function(inner.expression("the time of a trigger or a switch", x)), strict)
            for (x, strict), flag in symbols.moments.items()
        }
        first_flags, clocks = time_flags(moments)
        triggers = [x._replace(may_tie=len(triggers) > 1 or len(moments) > 1) for x in triggers]
        # The model's functions go to other processes, where libSBML's objects cannot, so none may hold `self`.
        notes = self._notes

        def initial(theta: Theta, draw: Draw) -> Values:
            for note in notes:
                draw.warn(note)
            state = {name: check(value(theta, {}), 0, draw) for name, (value, check) in first.items()}
            return state | first_flags(theta)

        def make() -> Events:
            made = Triggered(initial, events | clocks, triggers) if triggers else Events(initial, events | clocks)
            # No expression holds these, and a checkpoint must know them.
            options = {x.name: [x.was_true, x.persists, x.saves_values] for x in triggers}
            made.made_with = {**made.made_with, ("stoichiometry",): self._changes, ("options",): options}
            return made

        scope = outer.with_names("the SBML file", [*first, *moments, *symbols.definitions])
        return BuiltModel(model_or_placeholder(scope, make, [*events, *(x.name for x in triggers)]), scope, scope)

    def _initial(self, identifier: str, name: str, scope: Scope, theta: Theta) -> tuple[Labelled, Check]:
        key, source = f"the initial {'amount' if name in self.species else 'value'} of {identifier!r}", "0"
        with _collecting(scope, key):
            source = self._symbols.initial(identifier).text
        expression, known = scope.expression(key, source), {**scope.constants, **theta}
        with scope.collecting():
            value = Evaluation(expression, known).number() if name in self._counts else 0
            if not _is_count(value, 0, np):
                raise expression.error(_NOT_A_COUNT.format(f"{value:.10g}"))
            if value >= _MOST_COUNTED:
                raise expression.error(f"it is {value:.10g}, too large to count one by one. Use a smaller volume.")
        return state_function(expression), self._check_for(name, expression.label)

    def _check_for(self, name: str, label: str) -> Check:
        def count(value: Real, before: Real, draw: Draw) -> Array:
            value = jnp.asarray(value, float)
            draw.require(_is_count(value, before, jnp), _NOT_A_COUNT, value, label=label)
            # Rounding also tells the check for discontinuities that a count has no derivative.
            with place(f"{label}, a whole count"):
                return jnp.round(value)

        return count if name in self._counts else lambda value, *_: jnp.asarray(value, float)

    def _molecules(self, references: Iterable["libsbml.SpeciesReference"]) -> dict[str, float]:
        """Count the molecules on one side of a reaction, leaving out boundary species."""
        counts: dict[str, float] = collections.defaultdict(float)
        for reference in references:
            species = self._symbols.species.get(reference.getSpecies())
            if species is not None and not species.getBoundaryCondition():
                counts[name_of(species.getId())] += stoichiometry_of(reference)
        return dict(counts)

    def _net_change(self, reaction: str) -> dict[str, float]:
        taken, made = self._reactants[reaction], self._molecules(self._symbols.reactions[reaction].getListOfProducts())
        return {name: count for name in taken | made if (count := made.get(name, 0.0) - taken.get(name, 0.0))}

    def _reaction(self, name: str, table: schema.SbmlTable, scope: Scope) -> Event:
        key, source, change = f"the rate of reaction {name!r}", "0", self._changes[name]
        if name_of(name) in self._symbols.definitions:
            source = self._symbols.rate(name).text
        expression = scope.expression(key, source)
        with scope.collecting():
            for local in sorted(x for x in expression.names if math.isnan(self.values.get(x, 0))):
                raise expression.error(f"{local!r} has no value. Give it one, in the file or with --set.")
            if "t" in expression.names and name not in table.max_rate:
                bound = f"max_rate = {{ {name} = ... }}"
                raise expression.error(f"it varies in time, so it needs a bound. In a study's [model], add {bound}.")

        needs = {species: count for species, count in self._reactants[name].items() if species in self._counts}

        def then(theta: Theta, state: State, draw: Draw) -> Values:
            for species, count in needs.items():
                message = (
                    f"it fired with too few of {species!r}: it needs {count:g}, and there were {{}}. Make its rate 0 "
                    "there, as in k * A * (A - 1) for a reaction that needs two of A."
                )
                draw.require(state[species] >= count, message, state[species], label=expression.label)
            return {species: state[species] + count for species, count in change.items()}

        bound = scope.function(f"model.max_rate.{name}", table.max_rate.get(name), time=False)
        return Event(rate=state_function(expression), then=labelled(then, f"reaction {name!r}"), max_rate=bound)

    def _trigger(self, event: "libsbml.Event", position: int, scope: Scope) -> Trigger:
        symbols, trigger, source, assignments = self._symbols, event.getTrigger(), "0", {}
        key = f"the trigger of {title(event)}"
        with _collecting(scope, key):
            source = symbols.write(trigger and trigger.getMath()).text
        expression = scope.expression(key, source)
        with scope.collecting():
            if "t" in expression.names:
                raise expression.error("a trigger can only compare the time itself with a fixed moment, as t >= 25.")
        for assignment in event.getListOfEventAssignments():
            if (target := assignment.getVariable()) in symbols.variables:
                own, name = f"the assignment to {shorten(target)!r} in {title(event)}", symbols.variables[target]
                with _collecting(scope, own):
                    value = scope.expression(own, symbols.as_stored(target, symbols.write(assignment.getMath())).text)
                    assignments[name] = value, self._check_for(name, value.label)
        return Trigger(
            event.getId() or f"event.{position}",
            state_function(expression),
            assignments,
            was_true=trigger is None or not trigger.isSetInitialValue() or trigger.getInitialValue(),
            persists=trigger is None or not trigger.isSetPersistent() or trigger.getPersistent(),
            saves_values=not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime(),
        )


def _is_count(value: Real, before: Real, numpy: ModuleType) -> Array:
    """Whether `value` is whole up to rounding, as a concentration times a volume is. 1e-21 mol does not pass for 0."""
    with np.errstate(invalid="ignore"):
        whole = numpy.round(value)
        rounding = 1e-6 * (whole > 0) + 1e-12 * value + 1e-15 * before
        return (value >= 0) & (abs(value - whole) <= rounding)


@contextlib.contextmanager
def _collecting(scope: Scope, key: str) -> Iterator[None]:
    """Like `Scope.collecting`, but a recursion that goes too deep is also recorded as a mistake."""
    with scope.collecting(key):
        try:
            yield
        except RecursionError:
            raise InputError("its formulas or rules are nested too deeply. Simplify them.") from None


def merge_sbml(
    file: schema.StudyFile, study_path: Path, overrides: Mapping[str, PyTree]
) -> tuple[schema.StudyFile, Sbml]:
    """Add the SBML file's parameters and compartments to the study. The default measures are the final amounts.

    For a name that is in both, the study gives the value, and decides whether it is a parameter or a constant.
    """
    own = file.parameters | file.constants
    given = own | {name.strip(): _number(name, value) for name, value in overrides.items()}
    assert isinstance(file.model, schema.SbmlTable)
    path = study_path.parent / file.model.file
    try:
        sbml = Sbml(path, {name: math.nan if isinstance(x, list) else x for name, x in given.items()})
    except InputError as error:
        where = "" if path == study_path else f'model.file = "{shorten(file.model.file)}": '
        raise InputError(f"{where}{error}") from None
    mistakes = []
    for name, value in given.items():
        key = shorten(f"{'parameters' if name in file.parameters else 'constants'}.{name}")
        key = key if name in own else f"cannot set {shorten(name)}"
        if name in sbml.computed:
            mistakes.append(f"{key}: a rule or an initial assignment computes it. Set the parameters that it uses.")
        elif name in sbml.values or name in sbml.species:
            mistakes += [f"{key}: it must be one number."] * isinstance(value, list)
            if name in sbml.species and name in file.parameters:
                mistakes.append(f"{key}: an initial amount has no derivative. Move it to [constants].")
        elif name not in own:
            mistakes.append(f"{key}: {unknown('name', name, [*sbml.values, *sbml.species, *own])}")
    if mistakes:
        raise InputError("\n".join(mistakes))
    known = {name: x for name, x in sbml.values.items() if not math.isnan(x) and name not in file.constants}
    fixed = {name for name, x in known.items() if (name in sbml.sizes or math.isinf(x)) and name not in own}
    constants = {name: known[name] for name in fixed} | file.constants
    finals = {name: schema.MeasureTable(final=name) for name in sbml.species}
    changes = {
        "parameters": {name: x for name, x in known.items() if name not in fixed} | file.parameters,
        "constants": {name: x for name, x in constants.items() if name not in sbml.species},
        "measures": file.measures or finals,
    }
    return file.model_copy(update=changes), sbml


def check_used(file: schema.StudyFile, sbml: Sbml, scope: Scope) -> None:
    """Report the study's unused names, as a misspelt one would silently leave the SBML file's value in force."""
    known = [*sbml.values, *sbml.species]
    for table, names in {"parameters": file.parameters, "constants": file.constants}.items():
        for name in (x for x in names if x not in known and x not in scope.used):
            scope.add_mistake(f"{table}.{name}", f"nothing uses it. In the SBML file: {unknown('name', name, known)}")


def _number(name: str, value: PyTree) -> PyTree:
    try:
        return schema.as_numbers(value.tolist() if hasattr(value, "tolist") else value)
    except ValueError:
        raise InputError(f"cannot set {shorten(name)}: it must be a number.") from None
