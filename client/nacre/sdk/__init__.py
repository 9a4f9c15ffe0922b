"""The clients. Import them from `nacre`: the modules here are private."""
