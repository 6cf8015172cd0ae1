global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yaml, stream-alerts.yaml]
scrape_configs:
  - job_name: covstream
    # One target for each container, so that `--scale worker=3` shows all three.
    dns_sd_configs:
      - {names: [worker], type: A, port: 9464, refresh_interval: 5s}
  - job_name: covstream-serve
    static_configs:
      - targets: [serve:9465]
