"""Calling storage nodes."""
