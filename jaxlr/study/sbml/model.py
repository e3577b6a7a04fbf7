"""Build a study's parameters, constants and `Events` model from an SBML file."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxlr.core.draws import Draw
from jaxlr.errors import InputError, positive_number, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.study import schema
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import Expression
from jaxlr.study.models import BuiltModel, model_or_placeholder
from jaxlr.study.sbml import checks
from jaxlr.study.sbml.checks import collecting, title
from jaxlr.study.sbml.document import read_document
from jaxlr.study.sbml.moments import Moment, first_flags, fixed_clocks
from jaxlr.study.sbml.reactions import Reactions
from jaxlr.study.sbml.scale import Scale, Species, choose_scale, molecules_in, unit_of, units_other_than_items
from jaxlr.study.sbml.symbols import Symbols, name_of
from jaxlr.study.sbml.triggers import MOST_PENDING, Delayed, Trigger, Triggered
from jaxlr.study.scope import Scope, Values, state_function
from jaxlr.typing import PyTree, Theta

if TYPE_CHECKING:
    import libsbml


class Sbml:
    """An SBML file. `given` holds the values that replace its own."""

    def __init__(self, path: Path, given: Mapping[str, float]) -> None:
        # The document owns the memory of all its elements.
        self._document, self._notes, self._unsupported = read_document(path)
        self._model = model = cast("libsbml.Model", self._document.getModel())
        if faults := list(checks.fatal_faults(model)):
            raise InputError("\n".join(faults))
        self._symbols = symbols = Symbols(model, given)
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
        self.reactions = Reactions(model, symbols, self.values)

    def build(self, table: schema.SbmlTable, outer: Scope, theta: Theta) -> BuiltModel:
        symbols, model = self._symbols, self._model
        for fault in (*self._unsupported, *checks.faults(model, symbols)):
            outer.add_mistake("", fault)
        outer.definitions = symbols.definitions
        # Any formula may add a time flag to the state, so `symbols` checks the names and the scope does not.
        inner = outer.with_any_names()
        first = {name: self._initial(x, name, inner) for x, name in symbols.variables.items()}
        scale, notes = self._scale(table, first, outer, theta)
        outer.mistakes += self.reactions.mistakes
        for name in (*symbols.elements, *symbols.reactions):
            with collecting(outer, title(symbols.elements.get(name) or symbols.reactions[name])):
                symbols.define(name)
        events: dict[str, Event] = {}
        for name in symbols.reactions:
            events |= self.reactions.events(name, scale, table.max_rate.get(name), inner)
        if split := ", ".join(name for name in symbols.reactions if name not in events):
            notes.append(f"Reversible reactions were split in two, by the terms of their laws: {shorten(split, 300)}.")
        if cut_off := shorten(", ".join(dict.fromkeys(self.reactions.cut_off))):
            notes.append(f"Laws such as X * (X - 1) are for counts. At this scale they are cut off at 0, in {cut_off}.")
        triggers = [self._trigger(event, k, scale, inner) for k, event in enumerate(model.getListOfEvents(), 1)]
        for name in table.max_rate.keys() - symbols.reactions.keys():
            outer.add_mistake("model.max_rate", unknown("reaction", name, symbols.reactions))
        fixed, moving = {}, {}
        for (source, strict), flag in symbols.moments.items():
            time = inner.expression("the time of a trigger or a switch", source)
            (moving if flag in symbols.moving else fixed)[flag] = Moment(state_function(time), strict)
        may_tie = len(triggers) > 1 or len(symbols.moments) > 1
        triggers = [dataclasses.replace(x, may_tie=may_tie) for x in triggers]
        # The model's functions go to other processes, where libSBML's objects cannot, so none may hold `self`.
        notes = self._notes + notes

        def initial(theta: Theta, draw: Draw) -> Values:
            for note in notes:
                draw.warn(note)
            state = {
                name: scale.store(name, x.label)(state_function(x)(theta, {}), 0, draw) for name, x in first.items()
            }
            return state | first_flags(fixed, theta, draw)

        def make() -> Events:
            plain, scaled = events | fixed_clocks(fixed), {x: n for x, n in scale.counts.items() if n != 1}
            is_plain = not (triggers or moving or scaled)
            made = Events(initial, plain) if is_plain else Triggered(initial, plain, triggers, moving, scaled)
            # No expression holds these, and a checkpoint must know them.
            options = {x.name: [x.was_true, x.persists, x.saves_values] for x in triggers}
            made.made_with = {**made.made_with, ("stoichiometry",): self.reactions.changes, ("options",): options}
            if factors := {x: factor for x, factor in self.reactions.factors.items() if factor != 1}:
                made.made_with = {**made.made_with, ("factors",): factors}
            return made

        scope = outer.with_names("the SBML file", [*first, *fixed, *moving, *symbols.definitions])
        return BuiltModel(model_or_placeholder(scope, make, [*events, *(x.name for x in triggers)]), scope, scope)

    def _initial(self, identifier: str, name: str, scope: Scope) -> Expression:
        key, source = f"the initial {'amount' if name in self.species else 'value'} of {identifier!r}", "0"
        with collecting(scope, key):
            source = self._symbols.initial(identifier).text
        return scope.expression(key, source)

    def _scale(
        self, table: schema.SbmlTable, first: Mapping[str, Expression], scope: Scope, theta: Theta
    ) -> tuple[Scale, list[str]]:
        model, factors, species = self._model, self.reactions.factors, {}
        with scope.collecting():
            for identifier, element in self._symbols.species.items():
                if (name := name_of(identifier)) in factors and name in first:
                    amount = float(Evaluation(first[name], {**scope.constants, **theta}).number())
                    species[name] = Species(amount, factors[name], molecules_in(model, unit_of(model, element)))
            asked = scope.constant("model.scale", table.scale)
            asked = None if asked is None else positive_number("scale", asked)
            scale, notes = choose_scale(asked, species, units_other_than_items(model))
            return scale._replace(counts=dict.fromkeys(factors, 1.0) | dict(scale.counts)), notes
        return Scale(None, dict.fromkeys(factors, 1.0)), []

    def _trigger(self, event: "libsbml.Event", position: int, scale: Scale, scope: Scope) -> Trigger:
        symbols, trigger, source, assignments = self._symbols, event.getTrigger(), "0", {}
        key = f"the trigger of {title(event)}"
        with collecting(scope, key):
            source = symbols.without_time(symbols.write(trigger and trigger.getMath()).text)
        condition = scope.expression(key, source)
        with scope.collecting():
            if "t" in condition.names:
                raise condition.error("a trigger can only compare the time with a moment, as in t >= last + 24.")
        for assignment in event.getListOfEventAssignments():
            if (target := assignment.getVariable()) in symbols.variables:
                own, name = f"the assignment to {shorten(target)!r} in {title(event)}", symbols.variables[target]
                with collecting(scope, own):
                    value = scope.expression(own, symbols.as_stored(target, symbols.write(assignment.getMath())).text)
                    assignments[name] = value, scale.store(name, value.label)

        def formula(part: "libsbml.Delay | libsbml.Priority | None") -> Expression | None:
            if part is not None:
                with collecting(scope, key := f"the {part.getElementName()} of {title(event)}"):
                    return scope.expression(key, symbols.write(part.getMath()).text)
            return None

        was_true = trigger is None or not trigger.isSetInitialValue() or trigger.getInitialValue()
        persists = trigger is None or not trigger.isSetPersistent() or trigger.getPersistent()
        saves = not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime()
        name, priority = event.getId() or f"event.{position}", formula(event.getPriority())
        parts = name, state_function(condition), assignments, priority, scale, was_true, persists, saves
        if (delay := formula(event.getDelay())) is None:
            return Trigger(*parts)
        # Slots cost time, so take only as many as the trigger can fill. One that does not persist frees its slot.
        follows_state = not condition.names.isdisjoint({*symbols.variables.values(), *symbols.moving})
        slots = MOST_PENDING if follows_state else 1 + len(condition.names & {*symbols.moments.values()})
        return Delayed(*parts, delay, slots if persists else 1)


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
            if name in sbml.reactions.constants and name in file.parameters:
                mistakes.append(f"{key}: it sets the size of a jump, which has no derivative. Move it to [constants].")
        elif name not in own:
            mistakes.append(f"{key}: {unknown('name', name, [*sbml.values, *sbml.species, *own])}")
    if mistakes:
        raise InputError("\n".join(mistakes))
    known = {name: x for name, x in sbml.values.items() if not math.isnan(x) and name not in file.constants}
    held = sbml.sizes | sbml.reactions.constants
    fixed = {name for name, x in known.items() if (name in held or math.isinf(x)) and name not in own}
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
