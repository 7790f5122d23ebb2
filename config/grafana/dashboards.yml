apiVersion: 1
providers:
  - name: topkd
    type: file
    options:
      path: /etc/grafana/dashboards
