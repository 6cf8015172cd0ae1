apiVersion: 1
providers:
  - name: covstream
    type: file
    options: {path: /etc/grafana/dashboards}
