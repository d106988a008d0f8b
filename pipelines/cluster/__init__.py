"""A standalone Flink cluster and a Kafka broker on loopback, for the demo, tests and benchmarks."""
