"""What every Nacre service shares. Internal: programs use the `nacre` package."""

__version__ = "0.2.0"
