"""Arithmetic in GF(2^8), its extension GF(2^64), and GCM's GF(2^128)."""
