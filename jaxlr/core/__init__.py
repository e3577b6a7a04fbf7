"""The step protocol: draws, random streams, horizons, measures and problems."""
