"""Exact answers for reliability.toml and network.toml, with no simulation.

A gamma clock of shape 2 is two exponential phases, so each model is a finite chain on its phases still to go.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tests.support.exact import explore

Theta = Mapping[str, float]
PHASES = 2


class Plant(NamedTuple):
    generators: int = 2
    lives: tuple[int, ...] = (PHASES, PHASES)
    """Of the working pumps, in order."""
    repair: int = PHASES
    """Of the first pump in line, or of the next to fail."""

    @property
    def is_up(self) -> bool:
        return bool(self.generators and self.lives)


def _plant_moves(theta: Theta, plant: Plant) -> Iterator[tuple[float, Plant]]:
    generators, lives, repair = plant
    if generators:
        spared = [(1.0, ())]
        for life in lives:
            fates = (theta["surge"], ()), (1 - theta["surge"], (life,))
            spared = [(p * q, (*kept, *fate)) for p, kept in spared for q, fate in fates]
        for chance, kept in spared:
            yield chance * generators / 8, Plant(generators - 1, kept, repair)
        for i, life in enumerate(lives):
            aged = filter(None, (*lives[:i], life - 1, *lives[i + 1 :]))
            yield PHASES / theta["life"], plant._replace(lives=tuple(sorted(aged)))
    if generators < 2:
        yield 1 / 0.5, plant._replace(generators=generators + 1)
    elif len(lives) < 2:
        after = Plant(2, lives, repair - 1) if repair > 1 else Plant(2, (*lives, PHASES))
        yield PHASES / theta["repair"], after


def reliability(theta: Theta, time: float) -> dict[str, float]:
    """The pipe is independent of the rest and never repaired, so its survival is a factor."""

    def up_at(t: float, repairable: bool) -> float:
        def moves(plant: Plant) -> list[tuple[float, Plant, list[str]]]:
            return [(*move, []) for move in _plant_moves(theta, plant) if repairable or plant.is_up]

        _, final, _ = explore({Plant(): 1}, moves, t)
        return final(lambda plant: plant.is_up) * np.exp(-((t / theta["wear"]) ** 2))

    points, weights = np.polynomial.legendre.leggauss(16)
    availability = weights / 2 @ [up_at(t, True) for t in (points + 1) / 2 * time]
    return {"unreliability": 1 - up_at(time, False), "unavailability": 1 - availability}


class Queues(NamedTuple):
    arrival: int = PHASES
    urgent: int = 0
    routine: int = 0
    office: int = 0
    service: int = 0
    """Of the urgent customer in service. It is 0 if a routine one is, or no one."""

    @property
    def desk(self) -> int:
        return self.urgent + self.routine

    @property
    def is_crowded(self) -> bool:
        return self.desk + self.office >= 5


def _network_moves(theta: Theta, now: Queues) -> Iterator[tuple[float, Queues]]:
    def next_served(queues: Queues) -> Queues:
        return queues._replace(service=PHASES if queues.urgent else 0)

    has_room = now.desk < 4
    if now.arrival > 1:
        yield PHASES / theta["gap"], now._replace(arrival=now.arrival - 1)
    else:
        joined = now._replace(arrival=PHASES, urgent=now.urgent + has_room)
        yield PHASES / theta["gap"], joined if now.desk else next_served(joined)
    if has_room:
        yield 1.0, now._replace(routine=now.routine + 1)
    if now.service > 1:
        yield PHASES / theta["work"], now._replace(service=now.service - 1)
    elif now.service:
        yield PHASES / theta["work"], next_served(now._replace(urgent=now.urgent - 1))
    elif now.routine:
        served = next_served(now._replace(routine=now.routine - 1))
        yield (1 - theta["referral"]) / 0.5, served
        yield theta["referral"] / 0.5, served._replace(office=min(now.office + 1, 3))
    if now.office:
        yield 1 / 1.25, now._replace(office=now.office - 1)


def network(theta: Theta, time: float) -> dict[str, float]:
    def moves(now: Queues) -> list[tuple[float, Queues, list[str]]]:
        return [(*move, []) for move in _network_moves(theta, now)]

    total, _, _ = explore({Queues(): 1}, moves, time)
    _, stopped, _ = explore({Queues(): 1}, lambda now: [] if now.is_crowded else moves(now), time)
    return {
        "at_desk": total(lambda now: now.desk) / time,
        "in_system": total(lambda now: now.desk + now.office) / time,
        "crowded": stopped(lambda now: now.is_crowded),
    }
