"""Sealing and writing one segment, and reading one."""
