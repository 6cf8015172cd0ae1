"""Turns input records into rows and readings.

`decoder` is the way in. `layout` says where things are in a value, whatever its format. `scanning`
reads ordinary records in bulk, and `careful` reads the rest one by one, as their reference.
"""
