"""The worker: its loop, its two sides, transactions, recovery and metrics."""
