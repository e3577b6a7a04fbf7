"""The papers' examples, reproduced: see docs/papers.md."""
