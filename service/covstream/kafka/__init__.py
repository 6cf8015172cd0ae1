"""Kafka clients, topics, and the one reader that the worker and the subscriber share."""
