"""Record formats: what goes in, what is stored and what comes out. No Kafka client here."""
