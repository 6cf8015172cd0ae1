"""Turns input records into rows."""
