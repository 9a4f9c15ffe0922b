"""The store that gateways and auditors stand on. Gateways come in by `api`."""
