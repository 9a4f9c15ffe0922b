"""A whole cluster in one process, with time, chance, network and disks that come from a seed."""
