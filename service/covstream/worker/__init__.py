"""The worker: its loop, its two sides, transactions, recovery, repairs and metrics."""
