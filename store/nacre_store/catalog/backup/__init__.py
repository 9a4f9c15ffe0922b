"""Copies of the whole catalog: snapshots, checking and restoring rows, and moving it."""
