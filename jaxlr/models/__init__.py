"""The kinds of model that users describe. Each turns its description into a step function."""
