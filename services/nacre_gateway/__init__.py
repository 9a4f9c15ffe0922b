"""The HTTP front. It keeps no state of its own, so any number may run."""
