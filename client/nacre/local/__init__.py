"""A whole cluster on this machine: its directory, its processes, faults for it, the demo."""
