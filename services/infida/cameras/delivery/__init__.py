"""Delivery of events by MQTT and webhook, and the store in which the events wait."""
