"""Arithmetic in GF(2^8) and its extension GF(2^64)."""
