"""Benchmarks: `make bench`, or `make bench ARGS=name` for some of them."""
