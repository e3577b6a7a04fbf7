"""The schema of study files: one Pydantic model for each TOML table."""

import contextlib
import math
import re
from typing import Annotated, Any, Literal, TypeAlias

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

FORMAT = 1
MOST_EVENTS = MOST_VARIABLES = 2_000
MOST_STATIONS = MOST_COMPONENTS = 1_000
MOST_CLASSES = 100
MOST_NAMES = 10_000
_MOST_NESTING = 8

Document: TypeAlias = dict[str, Any]
"""A TOML table as it was read, not yet validated."""


def _expression(value: object, depth: int = 0) -> object:
    if isinstance(value, list) and depth < _MOST_NESTING:
        return [_expression(entry, depth + 1) for entry in value]
    if not isinstance(value, str | int | float):
        raise ValueError("must be a number, or an expression in quotes")
    return value


def as_numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and value and depth < _MOST_NESTING:
        return [as_numbers(entry, depth + 1) for entry in value]
    try:
        if not isinstance(value, bool | list) and not math.isnan(float(value)):
            return float(value) if isinstance(value, str) else value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("must be a number or a list of numbers")


def _whole(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9.]{1,20}([eE]\+?[0-9]{1,2})?\s*", value):
        with contextlib.suppress(ValueError):
            return int(value) if value.strip().isdecimal() else float(value)
    return value


def flatten_keys(table: object) -> object:
    """Restore dotted keys such as desk.vip, which TOML reads as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for key, value in table.items():
        flat |= {f"{key}.{inner}": x for inner, x in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _few_enough(parameters: Document) -> Document:
    def count(value: object) -> int:
        return sum(map(count, value)) if isinstance(value, list) else 1

    if (total := count(list(parameters.values()))) > MOST_NAMES:
        raise ValueError(
            f"has {total:,} numbers, and the limit is {MOST_NAMES:,}. Move those that need no derivative to [constants]"
        )
    return parameters


def _one_of_each(needs: object) -> object:
    """A name or a list of names is short for a table that needs one unit of each."""
    names = [needs] if isinstance(needs, str) else needs
    return dict.fromkeys(names, 1) if isinstance(names, list) and all(isinstance(x, str) for x in names) else needs


def _importance(given: object) -> object:
    if given and isinstance(table := flatten_keys(given), dict):
        return {name: _expression(value) for name, value in table.items()}
    if given not in ("auto", "derivative", "balanced"):
        raise ValueError('must be "auto", "derivative", "balanced", or a table of values to sample at')
    return given


# These accept more forms than their types say, such as dotted keys. A Source is an expression before it is parsed.
_TABLE = {"type": "object"}
Source = Annotated[Any, AfterValidator(_expression), WithJsonSchema({"type": ["string", "number", "boolean", "array"]})]
Numbers = Annotated[Any, AfterValidator(as_numbers), WithJsonSchema({"type": ["number", "string", "array"]})]
Values = Annotated[
    dict[str, Numbers], BeforeValidator(flatten_keys), Field(max_length=MOST_NAMES), WithJsonSchema(_TABLE)
]
Sources = Annotated[dict[str, Source], Field(max_length=MOST_VARIABLES)]
Routes = Annotated[dict[str, Source], BeforeValidator(flatten_keys), WithJsonSchema(_TABLE)]
Needs = Annotated[
    dict[str, Source], BeforeValidator(_one_of_each), WithJsonSchema({"type": ["object", "array", "string"]})
]
Names = Annotated[
    list[str],
    BeforeValidator(lambda x: [x] if isinstance(x, str) else x),
    WithJsonSchema({"type": ["array", "string"]}),
]
Whole = Annotated[int, BeforeValidator(_whole)]


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid")


class RecursionTable(Table):
    kind: Literal["recursion"]
    state: Sources = {}
    let: Sources = {}
    then: Sources = {}


class EventTable(Table):
    when: Source = None
    rate: Source = None
    max_rate: Source = None
    clock: Source = None
    speed: Source = None
    let: Sources = {}
    then: Sources = {}
    resets: Names = []


class ClockedTable(Table):
    likelihood: Literal["censored", "set"] | None = None


class EventsTable(ClockedTable):
    kind: Literal["events"]
    state: Sources = {}
    events: dict[str, EventTable] = Field(min_length=1, max_length=MOST_EVENTS)
    common_successor: dict[str, Source] | None = None


class ClassTable(Table):
    arrivals: Source = None
    service: Source = None
    routing: Routes | None = None
    initial: Source = 0
    priority: Source = 0


class StationTable(Table):
    arrivals: Source = None
    service: Source = None
    servers: Source = 1
    capacity: Source = None
    initial: Source = 0
    routing: Routes = {}
    classes: dict[str, ClassTable] = {}
    preemptive: bool = False


class NetworkTable(ClockedTable):
    kind: Literal["network"]
    stations: dict[str, StationTable] = Field(min_length=1, max_length=MOST_STATIONS)
    classes: list[str] = Field(default=[], max_length=MOST_CLASSES)
    max_tracked: Source = None


class ComponentTable(Table):
    count: Source = 1
    life: Source
    repair: Source = None
    crew: str | None = None
    priority: Source = 0
    needs: Needs = {}
    repair_needs: Needs = {}
    propagates: dict[str, Source] = {}


class CrewTable(Table):
    repairers: Source = 1
    order: Literal["fcfs", "random"] = "fcfs"
    preemptive: bool = False


class ReliabilityTable(ClockedTable, CrewTable):
    kind: Literal["reliability"]
    components: dict[str, ComponentTable] = Field(min_length=1, max_length=MOST_COMPONENTS)
    crews: dict[str, CrewTable] = {}
    up: Source = None


class PythonTable(Table):
    kind: Literal["python"]
    object: str


class SbmlTable(Table):
    kind: Literal["sbml"]
    file: str
    scale: Source = None
    max_rate: Sources = {}


class HorizonTable(Table):
    time: Source = None
    steps: Source = None
    until: Source = None
    max_steps: Source = None
    steady_state: bool = False
    regeneration: Source = None
    warmup: Source = None


class MeasureTable(Table):
    total: Source = None
    average: Source = None
    final: Source = None
    time: Source = None
    ever: Source = None
    count: str | None = None
    sum: Source = None
    mean: Source = None
    at: str | None = None
    discount_rate: Source = None
    discount_factor: Source = None


class InputTable(Table):
    data: str
    column: str | None = None
    family: str | None = None
    observed: str | None = None
    instants: bool = False
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    where: str | None = None
    count: str | None = None
    upper: str | None = None
    end: str | None = None
    date: str | None = None
    zeros: Literal["skip", "rounded"] | None = None
    unit: str | None = None
    time_format: str | None = None


class RunTable(Table):
    paths: Whole | None = Field(default=None, ge=1)
    precision: float | None = Field(default=None, gt=0, lt=1)
    max_paths: Whole | None = Field(default=None, ge=2)
    seed: Whole | None = Field(default=None, ge=0)
    method: str | None = None
    draws: Annotated[dict[str, Literal["ipa", "lr"]], BeforeValidator(flatten_keys), WithJsonSchema(_TABLE)] | None = (
        None
    )
    plain: bool | None = None
    convert: bool | None = None
    convert_rate: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    fd_step: float | None = Field(default=None, gt=0, lt=1)
    importance: Annotated[Any, AfterValidator(_importance)] = None
    level: Source = None
    window: Whole | None = Field(default=None, ge=1)


class OptimizeTable(Table):
    minimize: Source = None
    maximize: Source = None
    over: Document = Field(min_length=1)
    iterations: Whole | None = Field(default=None, ge=1)
    paths: Whole | None = Field(default=None, ge=1)
    optimizer: Any = None
    method: str | Document | None = None


KINDS: dict[str, type[Table]] = {
    "recursion": RecursionTable,
    "events": EventsTable,
    "network": NetworkTable,
    "reliability": ReliabilityTable,
    "sbml": SbmlTable,
    "python": PythonTable,
}


class StudyFile(Table):
    format: Annotated[Literal[1], BeforeValidator(_whole)] = FORMAT
    parameters: Annotated[Values, AfterValidator(_few_enough)] = Field(
        default={}, description="θ: numbers or lists of numbers. All are differentiated."
    )
    constants: Values = Field(default={}, description="Numbers or lists that are not differentiated.")
    inputs: dict[str, InputTable] = {}
    model: RecursionTable | EventsTable | NetworkTable | ReliabilityTable | SbmlTable | PythonTable = Field(
        discriminator="kind"
    )
    horizon: HorizonTable | None = None
    measures: dict[str, MeasureTable] = Field(default={}, max_length=MOST_VARIABLES)
    derived: Sources = {}
    run: RunTable = RunTable()
    optimize: OptimizeTable | None = None


def json_schema() -> Document:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | StudyFile.model_json_schema() | {"title": "A jaxlr study"}
