"""The Kafka runtime: clients, topics, transactions, recovery and the worker loop."""
