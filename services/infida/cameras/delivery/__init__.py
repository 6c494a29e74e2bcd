"""What goes to others: MQTT and the webhook, and the store in which events wait for them."""
