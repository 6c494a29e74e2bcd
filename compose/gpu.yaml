# Made by `infida deploy compose` from 'compose/gpu-network.yaml'. Change that, and run it again.
services:
  station-1:
    image: infida:local-cuda
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=5
      - --
      - /network/gpu-network.yaml
      - station-1
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - data:/var/lib/infida
      - type: bind
        source: ./compose
        target: /network
        read_only: true
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities:
                - gpu
    depends_on:
      - cloud
    pull_policy: never
  station-2:
    image: infida:local-cuda
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=5
      - --
      - /network/gpu-network.yaml
      - station-2
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8001:8000"
    volumes:
      - data:/var/lib/infida
      - type: bind
        source: ./compose
        target: /network
        read_only: true
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities:
                - gpu
    depends_on:
      - cloud
    pull_policy: never
  metro:
    image: infida:local-cuda
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=5
      - --
      - /network/gpu-network.yaml
      - metro
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8002:8000"
    volumes:
      - data:/var/lib/infida
      - type: bind
        source: ./compose
        target: /network
        read_only: true
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities:
                - gpu
    depends_on:
      - cloud
    pull_policy: never
  isp:
    image: infida:local-cuda
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=5
      - --
      - /network/gpu-network.yaml
      - isp
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8003:8000"
    volumes:
      - data:/var/lib/infida
      - type: bind
        source: ./compose
        target: /network
        read_only: true
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities:
                - gpu
    depends_on:
      - cloud
    pull_policy: never
  cloud:
    image: infida:local-cuda
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=5
      - --
      - /network/gpu-network.yaml
      - cloud
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8004:8000"
    volumes:
      - data:/var/lib/infida
      - type: bind
        source: ./compose
        target: /network
        read_only: true
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities:
                - gpu
    build:
      context: "."
      dockerfile: compose/Dockerfile
      target: cuda
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
    pull_policy: never
volumes:
  data: {}
