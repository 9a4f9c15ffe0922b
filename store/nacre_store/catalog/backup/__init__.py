"""Copies of the whole catalog: snapshots, restoring one, and moving to another database."""
