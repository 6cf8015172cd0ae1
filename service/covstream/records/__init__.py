"""The records that covstream itself writes and stores. No Kafka client here."""
