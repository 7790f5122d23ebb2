# topkd, Prometheus and Grafana, published on loopback only:
#   docker compose -f config/compose.yml up --build
name: topkd

services:
  topkd:
    build: ..
    ports: ["127.0.0.1:7755:7755"]
    volumes: ["topkd-data:/data"]
    restart: unless-stopped
    stop_grace_period: 30s

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/topkd.json
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/topkd.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/topkd.yml:ro
      - ./grafana/topkd.json:/etc/grafana/dashboards/topkd.json:ro

volumes:
  topkd-data:
