"""Reading and writing objects. Gateways use `store.Store`, and nothing behind it."""
