"""The catalog's copies on the nodes: taking them, and rebuilding a catalog from one."""
