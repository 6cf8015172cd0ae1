"""Kafka clients, an application's topics and offsets, and the one reader that all share."""
