"""The controller's I/O: gRPC, MQTT, metrics and the console. The decisions are in `control`."""
