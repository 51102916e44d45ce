# The four stages on Kafka, for a trial on one machine: `docker compose up --build`.
# Ask for a reset for ada@example.com at http://localhost:8080/forgot and read it at http://localhost:8025.
name: resetd

x-environment: &environment
  RESETD_PUBLIC_URL: http://localhost:8080
  RESETD_HTTP__LISTEN: 0.0.0.0:8080
  RESETD_ADMIN__LISTEN: 0.0.0.0:9090
  RESETD_KAFKA__BROKERS: kafka:19092
  RESETD_DIRECTORY__FILE: /var/lib/resetd/accounts.sqlite
  RESETD_SMTP__URL: smtp://mailpit:1025
  RESETD_SMTP__ALLOW_PLAINTEXT: "true"

x-resetd: &resetd
  image: resetd:local
  pull_policy: never
  working_dir: /etc/resetd
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-stage: &stage
  <<: *resetd
  restart: unless-stopped
  stop_grace_period: 90s
  volumes:
    - config:/etc/resetd:ro
    - data:/var/lib/resetd
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  # Makes the keys, topics and accounts that are missing. `docker compose run --rm setup resetd …` runs any command.
  setup:
    <<: *resetd
    build: .
    command: [sh, -c, "resetd init . && resetd topics create && resetd accounts import /srv/accounts.csv"]
    environment: {<<: *environment, RESETD_DATA_DIR: /var/lib/resetd/audit-sink}
    volumes:
      - config:/etc/resetd
      - data:/var/lib/resetd
      - ./examples/accounts.csv:/srv/accounts.csv:ro
    depends_on:
      kafka: {condition: service_healthy}

  ingest:
    <<: *stage
    command: [resetd-ingest]
    environment: {<<: *environment, RESETD_DATA_DIR: /var/lib/resetd/ingest}
    ports: ["127.0.0.1:8080:8080"]

  token-worker:
    <<: *stage
    command: [resetd-token-worker]
    environment: {<<: *environment, RESETD_DATA_DIR: /var/lib/resetd/token-worker}

  mailer-worker:
    <<: *stage
    command: [resetd-mailer-worker]
    environment: {<<: *environment, RESETD_DATA_DIR: /var/lib/resetd/mailer-worker}

  audit-sink:
    <<: *stage
    command: [resetd-audit-sink]
    environment: {<<: *environment, RESETD_DATA_DIR: /var/lib/resetd/audit-sink}
    ports: ["127.0.0.1:9090:9090"]

  kafka:
    image: apache/kafka:4.2.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes:
      - kafka:/var/lib/kafka/data
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 15s
      timeout: 30s
      retries: 10

  mailpit:
    image: axllent/mailpit:v1.27
    restart: unless-stopped
    ports: ["127.0.0.1:8025:8025"]

volumes:
  config:
  data:
  kafka:
