"""What the nodes hold of the catalog: reading it back, and holding the catalog against it."""
