"""The console: pages rendered here, with one small script."""
