global:
  scrape_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: infida
    authorization: {credentials_file: /tmp/infida-api-key}
    dns_sd_configs:
      - {names: [infida-nodes], type: A, port: 8000, refresh_interval: 10s}
