"""A client for the part of MQTT 3.1.1 that Twinpath uses: clean sessions, QoS 0, a will and retained messages.

It is our own because a recovery wakes every agent at once, and with paho (which aiomqtt wraps) that round trip
takes twice as long. The tests hold it to paho's bytes, and run it on both brokers.
"""
