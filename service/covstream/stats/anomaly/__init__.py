"""Scores each row against its stream's past. docs/reference/anomalies.md describes the method.

`scorers.py` is the way in, and `scoring.py` shows what happens to one row.
"""
