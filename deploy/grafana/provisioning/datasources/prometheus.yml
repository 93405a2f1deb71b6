apiVersion: 1
datasources:
  - name: Prometheus
    uid: twinpath-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 5s
