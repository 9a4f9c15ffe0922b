"""Work that keeps the cluster in shape: collection, and the monitor's loop."""
