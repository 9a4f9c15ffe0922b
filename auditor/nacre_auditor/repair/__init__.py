"""Rebuilds damaged blocks, and gives fragments and segments new places."""
