"""The node agents: which are online, what they are sent and have acknowledged, and which links have light."""
