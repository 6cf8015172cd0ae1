"""The two steps, accumulate and merge, as plain objects: records in, records out."""
