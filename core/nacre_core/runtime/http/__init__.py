"""Serving HTTP, and calling our own services over it."""
