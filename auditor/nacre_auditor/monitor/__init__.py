"""The adaptive monitor: its loop, its tuning, and patching."""
