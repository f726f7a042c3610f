//! When the Kafka cluster or the mapping changed.
