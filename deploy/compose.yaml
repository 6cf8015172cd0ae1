# Kafka, a worker, a synthetic feed, `serve`, Prometheus and Grafana, for one machine:
#   docker compose -f deploy/compose.yaml up --build
# Grafana is at http://localhost:3000, the web page at http://localhost:9465, and Kafka at
# localhost:9092.
name: covstream

x-covstream: &covstream
  build: ..
  environment:
    COVSTREAM_BOOTSTRAP_SERVERS: kafka:19092
    COVSTREAM_FEATURES: "4"
    COVSTREAM_WINDOW: 90s
    COVSTREAM_ANOMALY_RATE: "0.01"
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped

services:
  kafka:
    image: apache/kafka:4.2.2
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"

  worker:
    <<: *covstream
    depends_on: [kafka]
    stop_grace_period: 60s
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9464/readyz")
      interval: 5s
      start_period: 2m

  feed:
    <<: *covstream
    depends_on:
      worker: {condition: service_healthy}
    init: true
    entrypoint: [python, /feed.py]
    volumes: ["./feed.py:/feed.py:ro"]

  serve:
    <<: *covstream
    depends_on:
      worker: {condition: service_healthy}
    command: [serve]
    ports: ["127.0.0.1:9465:9465"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/covstream/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - ../helm/covstream/files/stream-alerts.yaml:/etc/prometheus/stream-alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/covstream.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/covstream.yaml:ro
      - ../helm/covstream/files/dashboard.json:/etc/grafana/dashboards/covstream.json:ro
      - ../helm/covstream/files/streams-dashboard.json:/etc/grafana/dashboards/streams.json:ro
