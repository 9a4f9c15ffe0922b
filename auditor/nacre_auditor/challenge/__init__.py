"""Challenges: asks nodes for signatures and proofs, and finds the blocks that are wrong."""
