apiVersion: 1
providers:
  - name: Twinpath
    type: file
    options:
      path: /etc/twinpath/dashboards
