# A whole testbed on nsfnet16: docker compose -f deploy/compose.yaml up --build
# With a standby controller:   COMPOSE_PROFILES=standby docker compose -f deploy/compose.yaml up --build
#
# Ports are published on loopback only. Between the containers, passwords and tokens travel without TLS, which
# is why five services need --insecure. For a testbed of several hosts use deploy/systemd, which has TLS.
name: twinpath

x-twinpath: &twinpath
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-after-secrets: &after-secrets
  depends_on:
    secrets:
      condition: service_completed_successfully

services:
  secrets:
    <<: *twinpath
    restart: "no"
    # Prometheus and Grafana run as users of their own. No other container mounts their two volumes.
    command:
      - sh
      - -c
      - twinpath credentials nsfnet16 /secrets && chmod a+r /secrets/prometheus/token /secrets/grafana/admin-password
    volumes:
      - controller-secrets:/secrets/controller
      - node-secrets:/secrets/nodes
      - plant-secrets:/secrets/plant
      - traffic-secrets:/secrets/traffic
      - mosquitto-secrets:/secrets/mosquitto
      - prometheus-secrets:/secrets/prometheus
      - grafana-secrets:/secrets/grafana

  mosquitto:
    <<: *after-secrets
    image: eclipse-mosquitto:2.0
    user: "10001:10001"
    ulimits:
      nofile: 16384  # One for each node.
    restart: unless-stopped
    command: [mosquitto, -c, /etc/twinpath/mosquitto/mosquitto.conf]
    volumes:
      - ./mosquitto:/etc/twinpath/mosquitto:ro
      - mosquitto-secrets:/secrets/mosquitto:ro

  plant:
    <<: [*twinpath, *after-secrets]
    command:
      - twinpath-agent
      - plant
      - nsfnet16
      - --listen=0.0.0.0:50052
      - --operator-token-file=/secrets/plant/operator-token
      - --insecure
      - --state-dir=/state
    volumes:
      - plant-secrets:/secrets/plant:ro
      - plant-state:/state

  controller: &controller
    <<: [*twinpath, *after-secrets]
    command:
      - twinpath
      - serve
      - nsfnet16
      - --broker=mqtt://twinpath.controller@mosquitto:1883
      - --broker-password-file=/secrets/controller/broker-password
      - --operator-token-file=/secrets/controller/operator-token
      - --reader-token-file=/secrets/controller/reader-token
      - --plant=plant:50052
      - --plant-token-file=/secrets/controller/plant-token
      - --state-dir=/state
      - --listen=0.0.0.0:50051
      - --http=0.0.0.0:9464
      - --http-host=controller
      - --http-host=standby
      - --insecure
      - --allow-faults
    environment:
      TWINPATH_TOKEN_FILE: /secrets/controller/operator-token
      TWINPATH_STANDBY: ${COMPOSE_PROFILES:+true}
    healthcheck:
      test: [CMD, twinpath, status, --check, "--controller=127.0.0.1:50051"]
      interval: 5s
      start_period: 120s
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    volumes:
      - controller-secrets:/secrets/controller:ro
      - controller-state:/state

  # The same again, on the same store. Either of the two may lead.
  standby:
    <<: *controller
    profiles: [standby]
    environment:
      TWINPATH_TOKEN_FILE: /secrets/controller/operator-token
      TWINPATH_STANDBY: "true"
    ports: ["127.0.0.1:50061:50051", "127.0.0.1:9465:9464"]

  nodes:
    <<: [*twinpath, *after-secrets]
    command: [
      twinpath-agent, node, "--broker=mqtt://mosquitto:1883", --broker-password-dir=/secrets/nodes,
      "--plant=plant:50052", --plant-token-file=/secrets/nodes/plant.token, --insecure,
      Seattle, Palo-Alto, San-Diego, Salt-Lake-City, Boulder, Houston, Lincoln, Urbana-Champaign,
      Ann-Arbor, Pittsburgh, Atlanta, Ithaca, Princeton, Washington, AB, XY,
    ]
    volumes:
      - node-secrets:/secrets/nodes:ro

  traffic:
    <<: *twinpath
    depends_on:
      controller:
        condition: service_healthy
    command:
      - twinpath-agent
      - traffic
      - --controller=controller:50051,standby:50051
      - --token-file=/secrets/traffic/token
      - --insecure
      - --load=20
      - --holding=2
    volumes:
      - traffic-secrets:/secrets/traffic:ro

  prometheus:
    <<: *after-secrets
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    command:
      - --config.file=/etc/twinpath/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/twinpath/prometheus:ro
      - prometheus-secrets:/secrets/prometheus:ro
      - prometheus-data:/prometheus

  grafana:
    <<: *after-secrets
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/admin-password
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/twinpath/dashboards/twinpath.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/twinpath/dashboards:ro
      - grafana-secrets:/secrets/grafana:ro

volumes:
  controller-secrets:
  node-secrets:
  plant-secrets:
  traffic-secrets:
  mosquitto-secrets:
  prometheus-secrets:
  grafana-secrets:
  controller-state:
  plant-state:
  prometheus-data:
