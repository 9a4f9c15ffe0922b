"""Long work that someone has asked for: draining, rebalancing and recoding."""
