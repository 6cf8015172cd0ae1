"""What the tests share: references, the broker, worker processes and waiting."""
