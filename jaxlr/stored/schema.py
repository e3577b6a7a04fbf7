"""The fields that a stored result must have. Unknown fields are allowed, so that later versions can add some."""

import math
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag

from jaxlr.results.confidence import CONFIDENCE

_Kind = TypeVar("_Kind")

# JSON lacks NaN and infinity, so they are stored as text, or as null.
Number = Annotated[float, BeforeValidator(lambda x: float(x) if x in ("nan", "inf", "-inf") else x)]
NumberOrNull = Annotated[Number, BeforeValidator(lambda x: math.nan if x is None else x)]
Pair = Annotated[list[_Kind], Field(min_length=2, max_length=2)]
NonEmptyList = Annotated[list[_Kind], Field(min_length=1)]
OneOrMore = _Kind | Annotated[tuple[_Kind, ...], Field(min_length=1, strict=False)]
NonEmptyDict = Annotated[dict[str, _Kind], Field(min_length=1)]


class Fields(BaseModel):
    model_config = ConfigDict(strict=True, extra="allow", defer_build=True)


class Refused(Fields):
    refused: Annotated[str, Field(min_length=1)]


OrRefused = Annotated[
    Annotated[_Kind, Tag("")] | Annotated[Refused, Tag("(refused)")],
    Discriminator(lambda x: "(refused)" if isinstance(x, dict) and "refused" in x else ""),
]


class Numbers(Fields):
    value: Number
    stderr: Number
    interval: Pair[Number]


class Derivative(Numbers):
    method: str
    why: str | None = None


class Value(Numbers):
    """A measure's value. The optional fields are present if the run had fitted inputs."""

    input_stderr: Number | None = None
    total_interval: Pair[Number] | None = None
    input_shares: dict[str, Number] | None = None
    needs_data: str | None = None


class Measure(Value):
    variance: Number | None = None
    gradient: dict[str, OrRefused[Derivative]]
    hessian: dict[str, dict[str, OrRefused[Derivative]]] = {}
    elasticities: list[OrRefused[Numbers]] = []


class Seconds(Fields):
    compile: Number
    run: Number


class Run(Fields):
    format: int
    paths: int
    events: int
    seed: int
    confidence: Annotated[float, Field(ge=CONFIDENCE, le=CONFIDENCE)]
    seconds: Seconds
    warnings: list[str]


class Gradient(Run):
    measures: NonEmptyDict[Measure]


class Compare(Fields):
    methods: NonEmptyDict[OrRefused[Gradient]]


class CompareAt(Compare):
    at: Annotated[int | float, Field(gt=0)]


class CompareHorizons(Fields):
    limit: Literal["time", "steps"]
    horizons: NonEmptyList[CompareAt]


class Point(Gradient):
    at: OneOrMore[Number]
    sampled_at: OneOrMore[Number]


class Sweep(Fields):
    parameter: OneOrMore[str]
    points: NonEmptyList[Point]


class Curve(Fields):
    value: list[NumberOrNull]
    stderr: list[NumberOrNull]
    interval: list[Pair[NumberOrNull]]
    method: str | None = None


class MeanCurve(Curve):
    sd: Curve | None = None
    gradient: dict[str, OrRefused[Curve]]


class Curves(Run):
    times: NonEmptyList[Number]
    measures: NonEmptyDict[MeanCurve]


class OptimizedParameter(Fields):
    """One parameter in one run. An end of the interval that is None is a bound at infinity."""

    value: Number
    stderr: NumberOrNull
    interval: Pair[Number | None]
    active: Literal["low", "high"] | None
    method: str | None
    input_stderr: NumberOrNull = math.nan
    total_interval: Pair[Number | None] = [None, None]


def _by_run(entry: object) -> list[object]:
    """Split a parameter's entry into one for each run. With `runs`, each of its fields is a list."""
    if not (isinstance(entry, dict) and all(isinstance(x, list) for x in entry.values())):
        return [entry]
    return [dict(zip(entry, row, strict=True)) for row in zip(*entry.values(), strict=True)]


class Optimize(Run):
    iterations: int
    converged: bool | NonEmptyList[bool]
    stopped: str | None
    parameters: NonEmptyDict[Annotated[NonEmptyList[OptimizedParameter], BeforeValidator(_by_run)]]
    objective: Value | None
    measures: dict[str, Numbers]


class FittedParameter(Numbers):
    one_sided: bool = False


class Fit(Fields):
    family: str
    parameters: NonEmptyDict[FittedParameter]
    covariance: list[list[Number]]
    log_likelihood: Number
    ks_distance: Number | None = None


class Fits(Fields):
    observations: int | None = None
    censored: int = 0
    fits: NonEmptyList[Fit]
    warnings: list[str]


class Simulate(Fields):
    seed: int | None
    paths: NonEmptyList[NonEmptyDict[NonEmptyList[float | bool | int | str | None]]]
