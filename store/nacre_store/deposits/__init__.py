"""Deposits: folders that are held against the signed list of what was delivered."""
