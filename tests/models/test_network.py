"""Networks, against a chain that lists every customer, against quadrature, and against Ciw."""

import math

import ciw
import numpy as np
import pytest
from scipy import integrate, linalg, special

import jaxlr
from tests.support.exact import CONFIGS, assert_close, assert_matches, explore
from tests.support.examples import by_lr, run_by_lr


def by_listing(stations, priority, arrivals, routing, start, time):
    """`stations` maps names to (servers, capacity, preemptive, phases, mean service by class).

    A state holds, per station, its customers in order of arrival: (class, phases to go, has begun).
    """
    names = list(stations)

    def serving(name, line):
        servers, _, preemptive, *_ = stations[name]
        rank = sorted(range(len(line)), key=lambda i: (not (line[i][2] and not preemptive), priority[line[i][0]], i))
        return rank[:servers]

    def settled(lines):
        return tuple(
            tuple((kind, phases, i in serving(name, line)) for i, (kind, phases, _) in enumerate(line))
            for name, line in zip(names, lines, strict=True)
        )

    def joining(lines, name, kind, counted):
        at = names.index(name)
        if len(lines[at]) >= stations[name][1]:
            return settled(lines), [*counted, f"{name}.lost", f"{kind}.lost"]
        return settled([*lines[:at], (*lines[at], (kind, stations[name][3], False)), *lines[at + 1 :]]), counted

    def moves(lines):
        for (name, kind), rate in arrivals.items():
            yield rate, *joining(lines, name, kind, [])
        for at, name in enumerate(names):
            for i in serving(name, line := lines[at]):
                kind, phases, _ = line[i]
                rate = stations[name][3] / stations[name][4][kind]
                rest = (*line[:i], *[(kind, phases - 1, True)] * (phases > 1), *line[i + 1 :])
                after = (*lines[:at], rest, *lines[at + 1 :])
                if phases > 1:
                    yield rate, after, []
                    continue
                routes, served = routing(name, kind, [len(line) for line in lines]), [f"{name}.served"]
                for target, chance in routes.items():
                    yield rate * chance, *joining(after, *target, served)
                yield rate * (1 - sum(routes.values())), settled(after), [*served, "left"]

    first = settled([[(kind, stations[name][3], False) for kind in start.get(name, ())] for name in names])
    return explore({first: 1}, moves, time)


ONE_CLASS = """
parameters = { arrival = 1.5, desk_time = 0.9, office_time = 0.7, p = 0.6, back = 0.3 }
constants = { servers = 2, phases = 2 }
horizon.time = 4
model.kind = "network"
[model.stations.desk]
arrivals = "exponential(rate=arrival)"
service = "gamma(shape=phases, mean=desk_time)"
servers = "servers"
capacity = 4
initial = 3
routing = { office = "p / (1 + office)", desk = 0.1 }
[model.stations.office]
service = "gamma(shape=phases, mean=office_time)"
capacity = 2
routing.desk = "back"
[measures]
desk = { average = "desk" }
office = { final = "office" }
"desk.lost" = { count = "desk.lost" }
"office.lost" = { count = "office.lost" }
"desk.served" = { count = "desk.served" }
left = { count = "left" }
begun = { count = "office.started" }
"""


@pytest.mark.parametrize(("servers", "phases"), [(2, 2), (1, 2), (2, 1)], ids=["places", "counts", "markov"])
@pytest.mark.slow
def test_servers_buffers_and_state_dependent_routing(study, servers, phases):
    def truth(th):
        def routing(name, kind, counts):
            if name == "desk":
                return {("office", ""): th["p"] / (1 + counts[1]), ("desk", ""): 0.1}
            return {("desk", ""): th["back"]}

        desk, office = (
            (servers, 4, False, phases, {"": th["desk_time"]}),
            (1, 2, False, phases, {"": th["office_time"]}),
        )
        arrivals, start = {("desk", ""): th["arrival"]}, {"desk": [""] * 3}
        total, final, counts = by_listing({"desk": desk, "office": office}, {"": 0}, arrivals, routing, start, 4)
        begun = counts["office.served"] + final(lambda s: len(s[1]) > 0)
        return {"desk": total(lambda s: len(s[0])) / 4, "office": final(lambda s: len(s[1])), "begun": begun, **counts}

    text = ONE_CLASS.replace("gamma(shape=phases, ", "exponential(") if phases == 1 else ONE_CLASS
    result, theta = run_by_lr(study(text), {"servers": servers}, paths=100_000 if servers > 1 else 250_000)
    assert_matches(result, truth, theta)
    if phases == 1:
        loaded = jaxlr.load_study(study(text))
        assert set(jaxlr.simulate(loaded.problem, theta).draws) == {"jump", "routing"}


CLASSES = """
parameters = { arrival = 0.8, gold_time = 0.6, plain_time = 1.0, demote = 0.4 }
constants = { servers = 1, rank = 1 }
horizon.time = 4
[model]
kind = "network"
classes = ["gold", "plain", "own"]
[model.stations.desk]
servers = "servers"
capacity = 3
preemptive = false
service = "gamma(shape=2, mean=plain_time)"
classes.gold.arrivals = "exponential(rate=arrival)"
classes.gold.service = "gamma(shape=2, mean=gold_time)"
classes.gold.routing.desk.plain = "demote"
classes.plain = { arrivals = "exponential(rate=0.5)", priority = "rank", initial = 1 }
classes.own = { priority = "2 * rank", routing.rest = 1 }
[model.stations.rest]
classes.own = { service = "exponential(mean=0.5)", routing.desk = 1, initial = 1 }
[measures]
gold = { total = "desk.gold" }
plain = { total = "desk.plain" }
"gold.lost" = { count = "gold.lost" }
"rest.served" = { count = "rest.own.served" }
"""


@pytest.mark.parametrize(("servers", "rank", "preemptive"), [(1, 0, False), (1, 1, False), (2, 1, True)])
@pytest.mark.slow
def test_classes_in_a_mixed_network(study, servers, rank, preemptive):
    def truth(th):
        times = {"gold": th["gold_time"], "plain": th["plain_time"], "own": th["plain_time"]}
        stations = {"desk": (servers, 3, preemptive, 2, times), "rest": (1, 9, False, 1, {"own": 0.5})}
        routes = {"gold": {("desk", "plain"): th["demote"]}, "plain": {}}

        def routing(name, kind, counts):
            return routes.get(kind, {("rest" if name == "desk" else "desk", "own"): 1})

        arrivals = {("desk", "gold"): th["arrival"], ("desk", "plain"): 0.5}
        priority, start = {"gold": 0, "plain": rank, "own": 2 * rank}, {"desk": ["plain"], "rest": ["own"]}
        total, _, counts = by_listing(stations, priority, arrivals, routing, start, 4)
        return {kind: total(lambda s, k=kind: sum(c[0] == k for c in s[0])) for kind in ("gold", "plain")} | counts

    text = CLASSES.replace("false", str(preemptive).lower())
    result, theta = run_by_lr(study(text), {"servers": servers, "rank": rank})
    assert_matches(result, truth, theta)


@pytest.mark.slow
def test_waits_sojourns_and_overflow():
    desk = jaxlr.Station(
        arrivals=lambda th, s: jaxlr.Exponential(rate=th["arrival"]),
        service=lambda th, s: jaxlr.Exponential(rate=th["mu"]),
        capacity=6,
    )
    measures = {
        "wait": jaxlr.Mean("wait", at="desk.started"),
        "long": jaxlr.Mean(lambda th, s, outputs: outputs["wait"] > 0.5, at="started"),
        "sojourn": jaxlr.Mean("sojourn", at="desk.served"),
        "overflow": jaxlr.Ever(lambda th, s: s["desk"] >= 3),
    }
    problem = jaxlr.Problem(jaxlr.Network({"desk": desk}), measures, jaxlr.Horizon(time=5))

    def truth(th):
        rates = th["arrival"] * np.eye(7, k=1) + th["mu"] * np.eye(7, k=-1)
        generator, n = rates - np.diag(rates.sum(axis=1)), np.arange(6)

        def by_arrival(s):
            """One who finds n there waits n services and stays n + 1, and counts if that ends by time 5."""

            def done(phases, x):
                return np.where(phases > 0, special.gammainc(np.maximum(phases, 1), th["mu"] * x), 1)

            left = 5 - s
            parts = done(n, left), n / th["mu"] * done(n + 1, left), done(n, left) - done(n, min(0.5, left))
            return (
                np.array([*parts, done(n + 1, left), (n + 1) / th["mu"] * done(n + 2, left)])
                @ linalg.expm(generator * s)[0, :6]
            )

        started, wait, long, served, sojourn = integrate.quad_vec(by_arrival, 0, 5, points=[4.5])[0]
        overflow = 1 - linalg.expm(generator[:3, :3] * 5)[0].sum()
        return {"wait": wait / started, "long": long / started, "sojourn": sojourn / served, "overflow": overflow}

    assert_matches(by_lr(problem, theta := {"arrival": 1.0, "mu": 1.25}), truth, theta)


@pytest.mark.slow
def test_random_start_renewal_arrivals_and_endless_servers():
    station = jaxlr.Station(
        arrivals=lambda th, s: jaxlr.Gamma(2, scale=th["gap"]),
        service=jaxlr.Exponential(rate=1),
        servers=math.inf,
        initial=lambda th, draw: jaxlr.Poisson(th["first"]),
    )
    problem = jaxlr.Problem(
        jaxlr.Network({"pool": station}, max_tracked=25), jaxlr.Final("pool"), jaxlr.Horizon(time=2)
    )

    def truth(th):
        def survivors(t):
            return -np.expm1(-2 * t / th["gap"]) / (2 * th["gap"]) * np.exp(t - 2)

        return th["first"] * np.exp(-2) + integrate.quad(survivors, 0, 2)[0]

    assert_matches(by_lr(problem, theta := {"gap": 0.4, "first": 2.0}), truth, theta)


@pytest.mark.slow
def test_a_rate_that_is_frozen_warns_and_endless_servers_drop_no_one():
    station = jaxlr.Station(
        arrivals=lambda th, s, t: jaxlr.Exponential(rate=1 + t), service=jaxlr.Deterministic(1), servers=math.inf
    )
    network = jaxlr.Network({"pool": station}, max_tracked=12)
    with pytest.warns(jaxlr.AccuracyWarning, match="arrivals of 'pool' is read once"):
        by_lr(jaxlr.Problem(network, jaxlr.Final("pool"), jaxlr.Horizon(time=1)), {}, paths=2000)
    with pytest.raises(jaxlr.SimulationError, match="more than 12 customers were at a station with endless servers"):
        by_lr(jaxlr.Problem(network, jaxlr.Final("pool"), jaxlr.Horizon(time=30)), {}, paths=2000)


@pytest.mark.slow
def test_sojourn_in_the_network_of_a_line_of_many_stations():
    """Ten stations share one array of clocks. The second of two customers trails the first."""
    stations = {
        f"s{i}": jaxlr.Station(
            service=lambda th, s, i=i: jaxlr.Weibull(2, th["scale"] * (1 + i)),
            routing={f"s{i + 1}": 1} if i < 9 else {},
            initial=2 * (i == 0),
            servers=2,
        )
        for i in range(10)
    }
    problem = jaxlr.Problem(jaxlr.Network(stations), jaxlr.Mean("sojourn", at="left"), jaxlr.Horizon(steps=20))
    result = by_lr(problem, {"scale": 0.1}, paths=20_000)
    assert_matches(result, lambda th: 55 * th["scale"] * special.gamma(1.5), {"scale": 0.1})


@pytest.mark.slow
def test_closed_network_of_twenty_stations():
    """Scaling every rate only changes the unit of time, so an average over 1,000 jumps stays as it is."""
    study = jaxlr.load_study(CONFIGS / "jackson-20.toml")
    paths = jaxlr.simulate(study.problem, study.theta, paths=2)
    assert (sum(paths.states.values()) == 100).all() and paths.mask.shape == (2, 1000)
    result = by_lr(study.problem, study.theta, paths=4000)
    slopes, errors = (np.array(x["slowest_queue"]["mu"]) * study.theta["mu"] for x in (result.gradient, result.stderr))
    assert_close(slopes.sum(), np.linalg.norm(errors), 0, 0.1 * abs(slopes[0]))


@pytest.mark.slow
def test_preemptive_classes_agree_with_ciw():
    def station(servers, rates, routing):
        classes = {
            "high": jaxlr.CustomerClass(
                arrivals=rates and jaxlr.Exponential(rate=rates[0]), service=jaxlr.Weibull(1.5, 0.8)
            ),
            "low": jaxlr.CustomerClass(
                arrivals=rates and jaxlr.Uniform(0.2, rates[1]), service=jaxlr.LogNormal(-0.3, 0.6), priority=1
            ),
        }
        return jaxlr.Station(servers=servers, classes=classes, routing=routing, preemptive=True)

    network = jaxlr.Network(
        {"front": station(2, (0.9, 1.8), {"back": 0.5}), "back": station(1, None, {"front": 0.2})},
        classes=["high", "low"],
    )
    cells = [(node, name, kind) for node, name in enumerate(("front", "back"), 1) for kind in ("high", "low")]
    measures = {f"{name}.{kind}": jaxlr.Sum("sojourn", at=f"{name}.{kind}.served") for _, name, kind in cells}
    measures |= {f"served {name}.{kind}": jaxlr.Count(f"{name}.{kind}.served") for _, name, kind in cells}
    ours = by_lr(jaxlr.Problem(network, measures, jaxlr.Horizon(time=20)), {}, paths=20_000)

    def one_run(seed):
        ciw.seed(seed)
        laws = {"high": ciw.dists.Weibull(scale=0.8, shape=1.5), "low": ciw.dists.Lognormal(-0.3, 0.6)}
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions={
                    "high": [ciw.dists.Exponential(0.9), None],
                    "low": [ciw.dists.Uniform(0.2, 1.8), None],
                },
                service_distributions={kind: [law, law] for kind, law in laws.items()},
                routing={kind: [[0.0, 0.5], [0.2, 0.0]] for kind in laws},
                number_of_servers=[2, 1],
                priority_classes=({"high": 0, "low": 1}, ["resume", "resume"]),
            )
        )
        simulation.simulate_until_max_time(20)
        records = simulation.get_all_records(only=["service"])
        stays = [
            [r.exit_date - r.arrival_date for r in records if (r.node, r.customer_class) == (node, kind)]
            for node, _, kind in cells
        ]
        return [*map(sum, stays), *map(len, stays)]

    runs = np.array([one_run(seed) for seed in range(2500)])
    for name, column in zip(measures, runs.T, strict=True):
        stderr = np.hypot(ours.value_stderr[name], column.std(ddof=1) / 50)
        assert_close(ours.value[name], stderr, column.mean(), 0.015 * column.mean(), name)


@pytest.mark.parametrize(
    ("text", "old", "new", "error", "message"),
    [
        (ONE_CLASS, "routing.desk =", "routing.dsk =", jaxlr.InputError, "routing of 'office': .*Did you mean 'desk'"),
        (ONE_CLASS, "desk = 0.1", "desk = 1.1", jaxlr.InputError, "routing of 'desk': .*sum past 1"),
        (ONE_CLASS, "desk = 0.1", "desk = 0.5", jaxlr.SimulationError, r"routing of 'desk': .*\[0.6, 0.5\]"),
        (ONE_CLASS, "initial = 3", "initial = 5", jaxlr.SimulationError, "capacity of 'desk'.*initial 5"),
        (ONE_CLASS, '"servers"', '"p"', jaxlr.InputError, r"desk.servers.*'p' is not in \[constants\]"),
        (ONE_CLASS, '"servers"', "0", jaxlr.InputError, "servers of 'desk' must be"),
        (
            ONE_CLASS,
            'service = "gamma(shape=phases, mean=office_time)"',
            "",
            jaxlr.InputError,
            "'office' has no service",
        ),
        (ONE_CLASS, 'count = "desk.served"', 'count = "desk.serve"', jaxlr.InputError, "Did you mean 'desk.served'"),
        (ONE_CLASS, "capacity = 2", "capasity = 2", jaxlr.InputError, "office.capasity: .*Did you mean 'capacity'"),
        (CLASSES, "routing.desk.plain", "routing.rest", jaxlr.InputError, "leads to 'rest.gold', which has no service"),
        (CLASSES, "classes.plain", "classes.plan", jaxlr.InputError, "Did you mean 'plain'"),
        (
            CLASSES.replace('"rank"', "0"),
            "[model]",
            "[model]\nmax_tracked = 1",
            jaxlr.SimulationError,
            "max_tracked: more than 1",
        ),
    ],
    ids=range(12),
)
@pytest.mark.slow
def test_networks_that_cannot_work(study, text, old, new, error, message):
    assert old in text
    with pytest.raises(error, match=message):
        run_by_lr(study(text.replace(old, new).replace("gamma(shape=phases, ", "exponential(")), paths=1000, order=0)
