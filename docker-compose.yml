# The whole system on one machine. docs/operations/deployment.md explains it.

x-service: &service
  build: .
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  # A reply may take 30 s, and the caller then stores its last rows.
  stop_grace_period: 45s
  healthcheck:
    test: [CMD, node, scripts/healthcheck.mjs, /readyz]
    interval: 5s
    timeout: 5s
    retries: 12

x-environment: &environment
  LOG_LEVEL: ${LOG_LEVEL:-info}
  WORKERS: ${WORKERS:-1}
  OTEL_EXPORTER_OTLP_ENDPOINT: ${OTEL_EXPORTER_OTLP_ENDPOINT:-}

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: twotier
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-twotier}
    # A mounted file keeps its mode, and after `umask 077` the postgres account could not read it.
    # So root makes a readable copy before the image's own entry point runs.
    entrypoint:
      - sh
      - -c
      - install -m 644 /setup/databases.sql /docker-entrypoint-initdb.d/ && exec docker-entrypoint.sh "$$@"
      - sh
    command: [postgres]
    volumes:
      - postgres:/var/lib/postgresql
      - ./deploy/postgres/databases.sql:/setup/databases.sql:ro
    healthcheck:
      # The image does not repeat a setup that was interrupted. So the check logs in to each
      # database over the network, as the services do.
      test:
        - CMD
        - sh
        - -c
        - >-
          for name in users calls gateway; do
          PGPASSWORD="$$POSTGRES_PASSWORD" psql --host postgres --username twotier --dbname $$name --command "" || exit 1;
          done
      interval: 2s
      timeout: 5s
      retries: 30

  redis:
    image: redis:8-alpine
    restart: unless-stopped
    # It holds a minute's counters, which are not worth saving.
    command: [redis-server, --save, ""]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      timeout: 5s
      retries: 30

  user:
    <<: *service
    command: [user]
    environment:
      <<: *environment
      PORT: "8080"
      DATABASE_URL: postgres://twotier:${POSTGRES_PASSWORD:-twotier}@postgres:5432/users
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      postgres: { condition: service_healthy }

  caller:
    <<: *service
    command: [caller]
    environment:
      <<: *environment
      PORT: "8081"
      DATABASE_URL: postgres://twotier:${POSTGRES_PASSWORD:-twotier}@postgres:5432/calls
      CALLER_ALLOW_CIDRS: ${CALLER_ALLOW_CIDRS:-}
    ports: ["127.0.0.1:8081:8081"]
    volumes:
      - journal:/data
    depends_on:
      postgres: { condition: service_healthy }

  gateway:
    <<: *service
    command: [gateway]
    environment:
      <<: *environment
      PORT: "8000"
      DATABASE_URL: postgres://twotier:${POSTGRES_PASSWORD:-twotier}@postgres:5432/gateway
      USER_SERVICE_URL: http://user:8080
      CALLER_SERVICE_URL: http://caller:8081
      REDIS_URL: redis://redis:6379
      # Only Prometheus. The whole subnet would include requests to the published port.
      METRICS_CIDRS: 172.29.83.10/32
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_healthy }
      user: { condition: service_healthy }
      caller: { condition: service_healthy }

  jaeger:
    image: jaegertracing/jaeger:2.10.0
    profiles: [observe]
    ports: ["127.0.0.1:16686:16686"]

  prometheus:
    build: deploy/prometheus
    profiles: [observe]
    ports: ["127.0.0.1:9090:9090"]
    networks:
      default:
        ipv4_address: 172.29.83.10

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.83.0/24
          ip_range: 172.29.83.128/25

volumes:
  postgres:
  journal:
