apiVersion: 1
providers:
  - name: rater
    type: file
    options:
      path: /etc/grafana/dashboards
