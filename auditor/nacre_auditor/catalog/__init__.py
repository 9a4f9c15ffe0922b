"""Keeps the catalog as safe as the data: checking it, snapshots, recovery and second histories."""
