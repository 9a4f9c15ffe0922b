"""Edits as pages, and the piece table that lays them over an object. Free of I/O."""
