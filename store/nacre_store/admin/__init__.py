"""What only the administrator may ask: nodes, keys, grants and metrics."""
