"""The cluster itself: its nodes, keys, grants and jobs."""
