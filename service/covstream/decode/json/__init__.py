"""JSON values: a scanner for most, and a careful parser for the rest."""
