"""Reading and writing objects. Gateways come in by `entrance`."""
