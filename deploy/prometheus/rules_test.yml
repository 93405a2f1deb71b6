# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: blocking leaves failed requests out, and alerts only when it lasts
    interval: 1m
    input_series:
      - {series: 'twinpath_requests_total{outcome="routed", protection="shared"}', values: 0+90x20}
      - {series: 'twinpath_requests_total{outcome="routed", protection="none"}', values: 0+90x20}
      - {series: 'twinpath_requests_total{outcome="blocked", protection="shared"}', values: 0+60x20}
      - {series: 'twinpath_requests_total{outcome="failed", protection="shared"}', values: 0+999x20}
    promql_expr_test:
      - expr: instance:twinpath_blocking:ratio_rate5m
        eval_time: 10m
        exp_samples: [{labels: "instance:twinpath_blocking:ratio_rate5m", value: 0.25}]
    alert_rule_test:
      - {alertname: TwinpathHighBlocking, eval_time: 5m}
      - alertname: TwinpathHighBlocking
        eval_time: 15m
        exp_alerts:
          - {exp_labels: {severity: warning}, exp_annotations: {summary: 25% of requests are blocked.}}

  - name: with no requests there is no blocking probability
    interval: 1m
    input_series:
      - {series: 'twinpath_requests_total{outcome="routed"}', values: 5x20}
      - {series: 'twinpath_requests_total{outcome="blocked"}', values: 5x20}
    promql_expr_test:
      - {expr: "instance:twinpath_blocking:ratio_rate5m", eval_time: 10m}

  - name: a link's use counts every kind of holder
    interval: 1m
    input_series:
      - {series: 'twinpath_link_channels{link="A-B", use="free"}', values: 2x5}
      - {series: 'twinpath_link_channels{link="A-B", use="working"}', values: 4x5}
      - {series: 'twinpath_link_channels{link="A-B", use="shared"}', values: 2x5}
    promql_expr_test:
      - expr: link:twinpath_link_use:ratio
        eval_time: 2m
        exp_samples: [{labels: 'link:twinpath_link_use:ratio{link="A-B"}', value: 0.75}]

  - name: a cut alerts, and a drained link does not
    interval: 1m
    input_series:
      - {series: 'twinpath_link_up{link="A-B"}', values: 1 0x9}
      - {series: 'twinpath_link_up{link="B-C"}', values: 1 0x9}
      - {series: 'twinpath_link_drained{link="A-B"}', values: 0x10}
      - {series: 'twinpath_link_drained{link="B-C"}', values: 1x10}
      - {series: 'twinpath_connections{state="down", protection="none"}', values: 0 2x9}
      - {series: 'twinpath_connections{state="degraded", protection="shared"}', values: 0 3x9}
      - {series: 'twinpath_recovery_seconds_bucket{le="0.05"}', values: 0 1x9}
      - {series: 'twinpath_recovery_seconds_bucket{le="0.1"}', values: 0 5x9}
      - {series: 'twinpath_recovery_seconds_bucket{le="+Inf"}', values: 0 5x9}
    alert_rule_test:
      - {alertname: TwinpathConnectionsDown, eval_time: 1m}
      - {alertname: TwinpathConnectionsAtRisk, eval_time: 3m}
      - {alertname: TwinpathSlowRecovery, eval_time: 9m}
      - alertname: TwinpathLinkDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, link: A-B}
            exp_annotations: {summary: "A-B has no light, and is not drained."}
      - alertname: TwinpathConnectionsDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, state: down}
            exp_annotations: {summary: 2 connections carry no traffic.}
      - alertname: TwinpathConnectionsAtRisk
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, state: degraded}
            exp_annotations: {summary: 3 connections have less protection than they asked for.}
      - alertname: TwinpathSlowRecovery
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Recovery from a failure took more than 50 ms.}

  - name: a lost broker is one alert, not one for each agent
    interval: 1m
    input_series:
      - {series: 'twinpath_agent_up{node="A"}', values: 0x10}
      - {series: twinpath_broker_up, values: 1 1 1 1 0 0 0 0}
      - {series: twinpath_store_up, values: 1 1 1 1 0 0 0 0}
      - {series: 'up{job="twinpath"}', values: 1 1 1 1 1 1 1 1 0 0 0}
    alert_rule_test:
      - {alertname: TwinpathAgentOffline, eval_time: 6m}
      - {alertname: TwinpathStoreFailing, eval_time: 2m}
      - {alertname: TwinpathControllerDown, eval_time: 6m}
      - alertname: TwinpathAgentOffline
        eval_time: 2m
        exp_alerts:
          - {exp_labels: {severity: warning, node: A}, exp_annotations: {summary: The agent of A is offline.}}
      - alertname: TwinpathBrokerLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The controller has lost its broker. Only dedicated connections would survive a cut.}
      - alertname: TwinpathStoreFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A controller cannot write its store. Is the disk full, or the database away?"}
      - alertname: TwinpathControllerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: twinpath}
            exp_annotations:
              summary: A controller does not answer. Unless another leads, only dedicated connections would survive a cut.

  - name: a takeover leaves no standby, and a second loss no leader; a network that never had a standby is not warned
    interval: 1m
    input_series:
      - {series: 'twinpath_leader{instance="a", network="n"}', values: 1 1 1 stale}
      - {series: 'twinpath_standby{instance="a", network="n"}', values: 0 0 0 stale}
      - {series: 'twinpath_leader{instance="b", network="n"}', values: 0 0 0 1 1 1 1 1 stale}
      - {series: 'twinpath_standby{instance="b", network="n"}', values: 1 1 1 0 0 0 0 0 stale}
      - {series: 'twinpath_leader{instance="c", network="alone"}', values: 1x12}
    alert_rule_test:
      - {alertname: TwinpathNoStandby, eval_time: 2m}
      - {alertname: TwinpathNoLeader, eval_time: 7m}
      - alertname: TwinpathNoStandby
        eval_time: 6m
        exp_alerts:
          - {exp_labels: {severity: warning, network: n}, exp_annotations: {summary: No controller could take over n.}}
      - alertname: TwinpathNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, network: n}
            exp_annotations: {summary: No controller leads n. Only dedicated connections would survive a cut.}
