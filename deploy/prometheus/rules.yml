groups:
  - name: twinpath-recording
    rules:
      # A request that failed was neither routed nor blocked, so it is not offered load.
      - record: instance:twinpath_offered:rate5m
        expr: sum by (job, instance) (rate(twinpath_requests_total{outcome=~"routed|blocked"}[5m]))
      - record: instance:twinpath_blocking:ratio_rate5m
        expr: |
          sum by (job, instance) (rate(twinpath_requests_total{outcome="blocked"}[5m]))
            / (instance:twinpath_offered:rate5m > 0)
      - record: link:twinpath_link_use:ratio
        expr: |
          sum without (use) (twinpath_link_channels{use!="free"})
            / (sum without (use) (twinpath_link_channels) > 0)
      - record: instance:twinpath_recovery_seconds:p99_5m
        expr: histogram_quantile(0.99, rate(twinpath_recovery_seconds_bucket[5m]))

  - name: twinpath-alerts
    rules:
      - alert: TwinpathControllerDown
        expr: up{job="twinpath", optional=""} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A controller does not answer. Unless another leads, only dedicated connections would survive a cut.
      - alert: TwinpathNoLeader
        expr: |
          group by (job, network, prefix) (last_over_time(twinpath_leader[1d]))
            unless on (job, network, prefix) twinpath_leader == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "No controller leads {{ $labels.network }}. Only dedicated connections would survive a cut."
      - alert: TwinpathNoStandby
        expr: |
          group by (job, network, prefix) (last_over_time(twinpath_standby[1d]))
            unless on (job, network, prefix) twinpath_standby == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "No controller could take over {{ $labels.network }}."
      - alert: TwinpathBrokerLost
        expr: twinpath_broker_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller has lost its broker. Only dedicated connections would survive a cut.
      - alert: TwinpathStoreFailing
        expr: twinpath_store_up == 0
        labels: {severity: critical}
        annotations:
          summary: A controller cannot write its store. Is the disk full, or the database away?
      - alert: TwinpathConnectionsDown
        expr: sum without (protection) (twinpath_connections{state="down"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} connections carry no traffic."
      - alert: TwinpathConnectionsAtRisk
        expr: sum without (protection) (twinpath_connections{state="degraded"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} connections have less protection than they asked for."
      - alert: TwinpathLinkDown
        expr: twinpath_link_up == 0 unless twinpath_link_drained == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.link }} has no light, and is not drained."
      - alert: TwinpathAgentOffline
        expr: twinpath_agent_up == 0 unless ignoring (node) (twinpath_broker_up == 0 or twinpath_store_up == 0)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The agent of {{ $labels.node }} is offline."
      - alert: TwinpathHighBlocking
        expr: instance:twinpath_blocking:ratio_rate5m > 0.05 and instance:twinpath_offered:rate5m > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests are blocked."
      - alert: TwinpathSlowRecovery
        expr: instance:twinpath_recovery_seconds:p99_5m > 0.05
        labels: {severity: warning}
        annotations:
          summary: Recovery from a failure took more than 50 ms.
