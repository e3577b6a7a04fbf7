"""Translate SBML reaction networks to `Events` models."""
