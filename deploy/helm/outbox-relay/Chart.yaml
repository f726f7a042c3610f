apiVersion: v2
name: outbox-relay
description: A relay and a standby for each Postgres database, all feeding one Kafka cluster
type: application
version: 0.1.0
appVersion: "0.1.0"
