"""What every model is built on: the step protocol, draws, random streams, horizons, measures and problems."""
