"""What the controller and the agents share of MQTT: the broker's address, the topics, and a session on aiomqtt."""
