# The whole demo: docker compose --file deploy/compose.yml up --build
# `consumer` prints the order that `order` commits. The passwords are for this demo alone.
name: outbox-relay-demo

x-relay: &relay
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment:
    DATABASE_URL: postgres://postgres:demo@postgres/postgres
    KAFKA_BROKERS: kafka:9092

services:
  postgres:
    image: postgres:18
    command: [postgres, -c, wal_level=logical]
    environment: { POSTGRES_PASSWORD: demo }
    healthcheck: { test: [CMD, pg_isready, --host=127.0.0.1], interval: 1s, retries: 60 }

  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server=kafka:9092, --list]
      interval: 5s
      retries: 30

  init:
    <<: *relay
    command: [init]
    depends_on: { postgres: { condition: service_healthy } }

  relay:
    <<: *relay
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 30s
    read_only: true
    # For large transactions. A tmpfs would put them in memory.
    volumes: [/tmp]
    depends_on: { init: { condition: service_completed_successfully } }

  order:
    image: postgres:18
    command:
      - psql
      - postgres://postgres:demo@postgres/postgres
      - --command=select outbox_relay.enqueue('orders', jsonb_build_object('id', 7), dedup_key => 'order-7-placed')
    depends_on: { init: { condition: service_completed_successfully } }

  consumer:
    image: apache/kafka:4.1.0
    entrypoint: [/opt/kafka/bin/kafka-console-consumer.sh, --bootstrap-server=kafka:9092]
    command: [--topic=orders, --from-beginning, --property=print.key=true]
    depends_on: { kafka: { condition: service_healthy } }
