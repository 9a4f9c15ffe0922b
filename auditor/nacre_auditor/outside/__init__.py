"""An outsider's audit. It has a grant and a key of its own: no catalog, no token, no repair."""
