"""INCOMPLETE_ROWS=pairwise: each entry of a matrix comes from the rows that have its pair."""
