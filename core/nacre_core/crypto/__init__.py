"""Keys, and sealing blocks with them."""
