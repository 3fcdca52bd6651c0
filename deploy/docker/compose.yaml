# rater with Redis, Prometheus, Alertmanager and Grafana, on a Linux host. docs/deployment.md has the steps.
#
# All share the host's network and listen on its loopback only. So rater reaches a switch on this machine
# at 127.0.0.1, the dialplan reaches rater there, and nothing is open to other machines.

x-usual: &usual
  network_mode: host
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # which rotates

services:
  rater:
    <<: *usual
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    init: true
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 60s
    environment:
      RATER_SWITCH_SECRET: "${SWITCH_SECRET:?set it in the env file}"
      RATER_STORE_URL: "redis://:${REDIS_PASSWORD:?set it in the env file}@127.0.0.1:6380"
    tmpfs: [/tmp]
    volumes:
      - ./rater.toml:/etc/rater/rater.toml:ro
      - ./tariffs:/etc/rater/tariffs:ro
      - rater-data:/var/lib/rater
      - rater-cache:/var/cache/rater
    depends_on:
      redis:
        condition: service_healthy

  redis:
    <<: *usual
    image: redis:7.4
    command: >-
      redis-server --bind 127.0.0.1 --port 6380 --requirepass "${REDIS_PASSWORD:?set it in the env file}"
      --appendonly yes --appendfsync always --save "" --maxmemory-policy noeviction
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in the env file}"
    healthcheck:
      test: ["CMD-SHELL", "redis-cli -p 6380 ping | grep -q PONG"]
      interval: 2s
      retries: 60
    volumes:
      - redis-data:/data

  prometheus:
    <<: *usual
    image: prom/prometheus:v2.53.4
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus

  alertmanager:
    <<: *usual
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=127.0.0.1:9093
      - --cluster.listen-address=
    volumes:
      - ../prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager-data:/alertmanager

  grafana:
    <<: *usual
    image: grafana/grafana:11.6.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set it in the env file}"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/rater.json
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/rater.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/rater.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/rater.json:ro
      - grafana-data:/var/lib/grafana

volumes:
  rater-data:
  rater-cache:
  redis-data:
  prometheus-data:
  alertmanager-data:
  grafana-data:
