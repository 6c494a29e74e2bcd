# Made by `infida deploy compose` from 'paper-1'. Change that, and run it again.
services:
  station-1:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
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
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-2:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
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
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-3:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-3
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
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-4:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-4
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
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-5:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-5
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
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-6:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-6
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8005:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-7:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-7
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8006:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-8:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-8
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8007:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-9:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-9
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8008:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-10:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-10
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8009:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-11:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-11
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8010:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-12:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-12
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8011:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-13:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-13
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8012:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-14:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-14
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8013:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-15:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-15
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8014:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-16:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-16
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8015:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-17:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-17
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8016:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-18:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-18
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8017:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-19:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-19
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8018:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-20:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-20
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8019:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-21:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-21
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8020:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-22:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-22
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8021:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-23:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-23
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8022:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  station-24:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - station-24
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8023:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-1:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-1
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8024:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-2:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-2
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8025:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-3:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-3
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8026:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-4:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-4
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8027:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-5:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-5
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8028:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-6:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-6
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8029:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-7:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-7
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8030:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  office-8:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - office-8
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8031:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  metro-1:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - metro-1
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8032:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  metro-2:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
      - metro-2
    environment:
      INFIDA_PEER_SECRET_FILE: /var/lib/infida/peer-secret
      INFIDA_API_KEY: ${INFIDA_API_KEY:-}
      INFIDA_CORS_ORIGINS: null
      INFIDA_IDLE_SECONDS: null
      INFIDA_WEIGHTS: null
      HF_ENDPOINT: null
      HF_HUB_DISABLE_XET: null
    ports:
      - "127.0.0.1:8033:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  isp:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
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
      - "127.0.0.1:8034:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    depends_on:
      - cloud
    pull_policy: never
  cloud:
    image: infida:local
    command:
      - node
      - --host=0.0.0.0
      - --port=8000
      - --peer-url=http://{name}:8000
      - --make-secret
      - --co-located=36
      - --slot-seconds=2
      - --
      - paper-1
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
      - "127.0.0.1:8035:8000"
    volumes:
      - data:/var/lib/infida
    networks:
      default:
        aliases:
          - infida-nodes
    init: true
    restart: unless-stopped
    stop_grace_period: "12s"
    build:
      context: ..
      dockerfile: compose/Dockerfile
      target: cpu
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
    pull_policy: never
volumes:
  data: {}
