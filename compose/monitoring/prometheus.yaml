global:
  scrape_interval: 5s
scrape_configs:
  - job_name: infida
    # With INFIDA_API_KEY set, add here:  authorization: {credentials_file: PATH}
    dns_sd_configs:
      - {names: [infida-nodes], type: A, port: 8000, refresh_interval: 10s}
