"""Shared by the tests: real clusters, and faults for them."""
