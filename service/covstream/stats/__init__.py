"""The statistics. Nothing here knows of Kafka, JSON or settings."""
