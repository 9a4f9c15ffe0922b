"""A seeded campaign of faults on real processes, with a model that checks every reply."""
