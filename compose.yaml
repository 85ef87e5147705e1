# The proxy with ClickHouse, Postgres and Redis, published on this machine only:
#
#   CLICKHOUSE_PASSWORD=... PREAGG_ADMIN_TOKEN=... docker compose up --build
name: preagg

services:
  preagg:
    build: .
    depends_on:
      clickhouse:
        condition: service_healthy
      postgres:
        condition: service_healthy
      redis:
        condition: service_healthy
    volumes:
      - ./rules:/etc/preagg/rules:ro
    environment:
      CLICKHOUSE_URL: http://clickhouse:8123
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?choose a password for the ClickHouse user default}
      PREAGG_ADMIN_TOKEN: ${PREAGG_ADMIN_TOKEN:?choose a token for the admin listener}
      PREAGG_STORE: postgres://preagg:${POSTGRES_PASSWORD:-preagg}@postgres/preagg
      PREAGG_REDIS: redis://redis
    ports:
      - "127.0.0.1:8124:8124"
      - "127.0.0.1:8125:8125"
    restart: unless-stopped
    stop_grace_period: 5m

  clickhouse:
    image: clickhouse/clickhouse-server:26.8
    volumes:
      - clickhouse:/var/lib/clickhouse
    environment:
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?choose a password for the ClickHouse user default}
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: "1"
    ports:
      - "127.0.0.1:8123:8123"
    restart: unless-stopped
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:8123/ping"]
      interval: 5s
      retries: 24
    ulimits:
      nofile: 262144

  postgres:
    image: postgres:17
    volumes:
      - postgres:/var/lib/postgresql/data
    environment:
      POSTGRES_USER: preagg
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-preagg}
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, preagg]
      interval: 5s
      retries: 24

  redis:
    image: redis:7
    # It carries only wake-ups and heartbeats, so nothing is saved.
    command: [redis-server, --save, ""]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

volumes:
  clickhouse:
  postgres:
