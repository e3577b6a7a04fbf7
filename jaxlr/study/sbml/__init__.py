"""SBML models, lowered to events."""
