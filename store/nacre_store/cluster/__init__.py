"""What a process knows of its cluster: the roster, placement, leases, and shipping entries."""
