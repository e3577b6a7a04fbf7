"""The one simulation loop, and what traces, differentiates and drives it."""
