"""The host side of a run: pilots, chunks, workers and progress.

Each of these holds the next:

    Runner      one call, such as `gradient`
    Selection   the candidate methods for each derivative
    Run         one method in progress, at one θ and seed
    Experiment  that method's compiled kernel
    Simulation  the model, its transforms and its scheme
    Program     the model's step, traced once to a jaxpr that the loop replays
"""
