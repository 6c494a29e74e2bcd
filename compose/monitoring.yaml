# Prometheus on port 9090 and Grafana on port 3000, beside a network:
#   docker compose -f compose.yaml -f compose/monitoring.yaml up
# Paths count from the first file's folder, so beside an emulated network:
#   MONITORING=./monitoring docker compose -f compose/paper-2.yaml -f compose/monitoring.yaml up
services:
  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    environment:
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
    # Prometheus reads no variables, so the key is written to a file first.
    entrypoint:
      - sh
      - -c
      - >-
        printf %s "$$INFIDA_API_KEY" > /tmp/infida-api-key &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    volumes:
      - ${MONITORING:-./compose/monitoring}/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ${MONITORING:-./compose/monitoring}/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/infida/dashboard.json
    volumes:
      - ${MONITORING:-./compose/monitoring}/datasource.yaml:/etc/grafana/provisioning/datasources/infida.yaml:ro
      - ${MONITORING:-./compose/monitoring}/provider.yaml:/etc/grafana/provisioning/dashboards/infida.yaml:ro
      - ${MONITORING:-./compose/monitoring}/dashboard.json:/etc/infida/dashboard.json:ro
volumes:
  prometheus: {}
