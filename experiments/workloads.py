"""The text of studies that come in any size."""


def jackson(stations: int) -> str:
    """Closed, with five customers to a station, who go on to any other alike."""
    lines = [f"parameters.mu = {[round(1 + k / stations, 4) for k in range(stations)]}", "horizon.steps = 1000"]
    lines += ['measures.queue.average = "s0"', 'model.kind = "network"', "[model.stations]"]
    for k in range(stations):
        routing = ", ".join(f"s{j} = {1 / (stations - 1)}" for j in range(stations) if j != k)
        lines.append(f's{k} = {{ service = "exponential(rate=mu[{k}])", initial = 5, routing = {{ {routing} }} }}')
    return "\n".join(lines) + "\n"


def repair(components: int) -> str:
    """Distinct Weibull components and three repairers. The system is down while three or more are."""
    names = [f"c{k}" for k in range(components)]
    lines = [
        "[parameters]",
        f"shape = {[round(1.5 + k / components / 2, 3) for k in range(components)]}",
        f"life = {[components + k for k in range(components)]}",
        '\n[horizon]\ntime = 400\n\n[measures]\nunavailability = { average = "not up" }',
        '\n[model]\nkind = "reliability"\nrepairers = 3',
        f'up = "{" + ".join(names)} > {components - 3}"',
        "\n[model.components]",
    ]
    for k, name in enumerate(names):
        lines.append(
            f'{name} = {{ life = "weibull(shape=shape[{k}], scale=life[{k}])", repair = "exponential(rate=1)" }}'
        )
    return "\n".join(lines) + "\n"
