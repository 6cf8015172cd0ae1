"""Reads ordinary records a batch at a time, with a compiled scanner for each format."""
