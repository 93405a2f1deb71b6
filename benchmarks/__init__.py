"""Every figure in docs/performance.md: `make bench`, or `make bench ARGS="simulation live"` for some."""
