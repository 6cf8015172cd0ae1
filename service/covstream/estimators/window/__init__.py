"""WINDOW: the estimates of a stream's latest rows by event time, and its drift signal."""
