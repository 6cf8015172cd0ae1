"""Protobuf values, whose schemas come from the registry. It needs the `registry` extra."""
