# A watcher beside a node, for the cameras in cameras.yaml of the folder that CAMERAS names:
#   CAMERAS=./shop docker compose -f compose.yaml -f compose/cameras.yaml up -d
# WATCH_NODE names another node than station-1.
services:
  watch:
    image: infida:local-cameras
    build:
      context: .
      dockerfile: compose/Dockerfile
      target: cameras
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
    pull_policy: never
    command: [watch, "--url=http://${WATCH_NODE:-station-1}:8000", /cameras/cameras.yaml]
    environment:
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_MQTT: ${INFIDA_MQTT:-}
      INFIDA_MQTT_CERT: ${INFIDA_MQTT_CERT:-}
      INFIDA_MQTT_KEY: ${INFIDA_MQTT_KEY:-}
      INFIDA_WEBHOOK: ${INFIDA_WEBHOOK:-}
      INFIDA_WEBHOOK_SECRET: ${INFIDA_WEBHOOK_SECRET:-}
      CAMERA_PASSWORD: ${CAMERA_PASSWORD:-}
    volumes:
      - type: bind
        source: ${CAMERAS:?set CAMERAS to the folder that holds cameras.yaml}
        target: /cameras
        read_only: true
      - watch:/var/lib/infida
    depends_on:
      - ${WATCH_NODE:-station-1}
    init: true
    restart: on-failure
volumes:
  watch: {}
