"""Erasure codes, and how a segment is cut into blocks and groups."""
