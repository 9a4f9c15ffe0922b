"""What a process knows of its cluster: the roster, placement and leases."""
