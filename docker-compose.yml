# Kafka, two workers, a replay of a synthetic market, and the monitor. See docs/operations.md.
x-revshare: &revshare
  build: .
  init: true
  depends_on:
    kafka:
      condition: service_healthy
  environment: &environment
    REVSHARE_BROKER: kafka:19092

services:
  kafka:
    image: apache/kafka:4.1.2
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --list
      interval: 5s
      timeout: 15s
      retries: 20

  # Two services, and not two replicas: some versions of Compose give a whole range of ports to the first replica.
  worker-1: &worker
    <<: *revshare
    command: worker
    restart: on-failure:5
    read_only: true
    ports:
      - 127.0.0.1:6066:6066
    environment:
      <<: *environment
      REVSHARE_WEB_HOST: 0.0.0.0
      # A worker with no token says so and stops. Requiring it here would also stop `ps`, `logs` and `down`.
      REVSHARE_WEB_TOKEN: ${REVSHARE_WEB_TOKEN:-}

  worker-2:
    <<: *worker
    ports:
      - 127.0.0.1:6067:6066

  replay:
    <<: *revshare
    entrypoint: [sh, -c]
    command:
      - revshare generate --out market.jsonl --days 4 && revshare replay market.jsonl --rate 5000 --close

  monitor:
    <<: *revshare
    command: monitor

volumes:
  kafka:
