"""The controller's shell: gRPC, MQTT, the store and metrics. I/O, and no decisions."""
