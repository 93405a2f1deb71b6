"""The gRPC and MQTT contracts, and the stubs generated from them."""
