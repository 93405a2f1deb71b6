global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: twinpath
    authorization:
      credentials_file: /secrets/prometheus/token
    static_configs:
      - targets: ["controller:9464"]
      # It runs only in Compose's standby profile. TwinpathNoStandby tells when it is missed.
      - targets: ["standby:9464"]
        labels: {optional: "true"}
