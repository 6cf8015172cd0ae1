"""Reads CSV, TSV and JSON Lines files as rows, and turns the rows into input records."""
