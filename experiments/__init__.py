"""The papers' claims, run on Nacre's own code. docs/experiments.md gives the results."""
