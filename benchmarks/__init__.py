"""The figures in docs/figures.md. Run them with `make figures`."""
