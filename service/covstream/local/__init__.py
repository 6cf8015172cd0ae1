"""Apache Kafka and other processes on this machine, for `broker`, `demo` and the tests."""
