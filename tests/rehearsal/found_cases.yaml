# Cases in which the search once found a fault. They are written out, since seeds change meaning.
cut:
  seed: 250
  network:
    alpha: 100.0
    runtime: emulated
    compute: per-model
    nodes:
    - {name: east, device: server}
    - {name: west, device: server}
    - {name: hub, device: edge, memory_mb: 0.0}
    - {name: shop-a, device: edge, memory_mb: 300.0}
    links:
    - between: [hub, east]
      rtt_ms: 12.0
    - between: [hub, west]
      rtt_ms: 145.0
    - between: [shop-a, hub]
      rtt_ms: 54.0
      mbit_s: 20.0
    tasks:
    - name: cats
      models: family
      repository: [east, west]
      audit: 1.0
    - name: dogs
      models: family
      repository: [east, west]
      stay_at_site: true
      audit: 1.0
    - name: birds
      models: family
      repository: [east, west]
  family:
  - name: small
    accuracy: 40.0
    memory_mb: 100.0
    fps: {edge: 100.0, server: 500.0}
    load_ms: 200.0
  - name: medium
    accuracy: 55.0
    memory_mb: 200.0
    fps: {edge: 50.0, server: 250.0}
    load_ms: 1000.0
  - name: large
    accuracy: 65.0
    memory_mb: 400.0
    fps: {edge: 25.0, server: 125.0}
  faults:
  - at: 2.57
    slow: [hub, east]
    rtt_ms: 2500.0
  - at: 5.71
    slow: [hub, east]
    rtt_ms: 600.0
  - at: 20.0
    restore: [hub, east]
  - at: 20.0
    restore: [hub, east]
  streams:
  - [cats, shop-a, 2.3157817655319715]
  - [dogs, shop-a, 1.495197593648229]
  - [birds, shop-a, 1.7272901679170507]
  image_bytes: 200
  timeout_ms: 10000
slow link:
  seed: 353
  network:
    alpha: 100.0
    runtime: emulated
    compute: per-model
    nodes:
    - {name: east, device: server, replicas: 2}
    - {name: shop-a, device: edge, memory_mb: 800.0}
    links:
    - between: [shop-a, east]
      rtt_ms: 72.0
    tasks:
    - name: cats
      models: family
      repository: [east]
    - name: dogs
      models: family
      repository: [east]
      alpha: 30.0
    - name: birds
      models: family
      repository: [east]
      stay_at_site: true
  family:
  - name: small
    accuracy: 40.0
    memory_mb: 100.0
    fps: {edge: 100.0, server: 500.0}
    load_ms: 200.0
  - name: medium
    accuracy: 55.0
    memory_mb: 200.0
    fps: {edge: 50.0, server: 250.0}
  - name: large
    accuracy: 65.0
    memory_mb: 400.0
    fps: {edge: 25.0, server: 125.0}
    load_ms: 200.0
  faults:
  - {at: 1.81, hang_up_ms: 500.0}
  - {at: 3.66, hang_up_ms: 100.0}
  - {at: 5.57, hang: east-1}
  - {at: 6.07, start: east-1}
  - {at: 20.0, hang_up_ms: 0.0}
  - {at: 20.0, hang_up_ms: 0.0}
  streams:
  - [cats, shop-a, 3.633724941749968]
  - [dogs, shop-a, 0.9162180523102931]
  - [birds, shop-a, 2.504888002514745]
  image_bytes: 20000
  timeout_ms: 3000
avoided beyond a hub:
  seed: 619
  network:
    alpha: 0.5
    runtime: emulated
    nodes:
    - {name: east, device: server}
    - {name: hub, device: edge, memory_mb: 100.0}
    - {name: shop-a, device: edge, memory_mb: 100.0}
    links:
    - between: [hub, east]
      rtt_ms: 140.0
    - between: [shop-a, hub]
      rtt_ms: 16.0
    tasks:
    - name: cats
      models: family
      repository: [east]
      alpha: 30.0
  family:
  - name: small
    accuracy: 40.0
    memory_mb: 100.0
    fps: {edge: 100.0, server: 500.0}
    batch: {server: 8}
    load_ms: 1000.0
  - name: medium
    accuracy: 55.0
    memory_mb: 200.0
    fps: {edge: 50.0, server: 250.0}
    batch: {server: 8}
    load_ms: 1000.0
  - name: large
    accuracy: 65.0
    memory_mb: 400.0
    fps: {edge: 25.0, server: 125.0}
    batch: {server: 8}
    load_ms: 200.0
  faults:
  - {at: 0.79, stop: east}
  - {at: 1.29, start: east}
  - {at: 3.36, hang: east}
  - {at: 6.58, hang: east}
  - {at: 7.08, start: east}
  - {at: 20.0, start: east}
  streams:
  - [cats, shop-a, 3.008223029880332]
  image_bytes: 200
  timeout_ms: 3000
slow beyond a hub:
  seed: 655
  network:
    alpha: 10.0
    slot_seconds: 2.0
    runtime: emulated
    compute: per-model
    nodes:
    - {name: east, device: server, replicas: 2}
    - {name: hub, device: edge, memory_mb: 0.0}
    - {name: shop-a, device: edge, memory_mb: 300.0, replicas: 2}
    - {name: shop-b, device: edge, memory_mb: 300.0, replicas: 2}
    links:
    - between: [hub, east]
      rtt_ms: 53.0
    - between: [shop-a, hub]
      rtt_ms: 18.0
    - between: [shop-b, hub]
      rtt_ms: 70.0
    tasks:
    - name: cats
      models: family
      repository: [east]
    - name: dogs
      models: family
      repository: [east]
      alpha: 30.0
  family:
  - name: small
    accuracy: 40.0
    memory_mb: 100.0
    fps: {edge: 100.0, server: 500.0}
  - name: medium
    accuracy: 55.0
    memory_mb: 200.0
    fps: {edge: 50.0, server: 250.0}
  - name: large
    accuracy: 65.0
    memory_mb: 400.0
    fps: {edge: 25.0, server: 125.0}
    load_ms: 200.0
  faults:
  - {at: 4.07, kill: east-2}
  - at: 4.08
    slow: [shop-b, hub]
    mbit_s: 0.05
  - {at: 20.0, start: east-2}
  - at: 20.0
    restore: [shop-b, hub]
  streams:
  - [cats, shop-a-1, 1.3063867022802025]
  - [cats, shop-a-2, 0.62713572988892]
  - [cats, shop-b-1, 0.8695369004537427]
  - [cats, shop-b-2, 1.3125925260735687]
  - [dogs, shop-a-1, 0.4703768404010518]
  - [dogs, shop-a-2, 0.3246323686641045]
  - [dogs, shop-b-1, 0.6120132845869972]
  - [dogs, shop-b-2, 1.3060777134805075]
  image_bytes: 200
  timeout_ms: 3000
first looks beside a task that stays:
  seed: 1877
  network:
    alpha: 100.0
    runtime: emulated
    nodes:
    - {name: east, device: server}
    - {name: shop-a, device: edge, memory_mb: 100.0}
    - {name: shop-b, device: edge, memory_mb: 100.0}
    links:
    - between: [shop-a, east]
      rtt_ms: 49.0
    - between: [shop-b, east]
      rtt_ms: 66.0
      mbit_s: 20.0
    tasks:
    - name: cats
      models: family
      repository: [east]
      escalate: true
    - name: dogs
      models: family
      repository: [east]
      stay_at_site: true
      escalate: true
    - name: birds
      models: family
      repository: [east]
  family:
  - name: small
    accuracy: 40.0
    memory_mb: 100.0
    fps: {edge: 100.0, server: 500.0}
  - name: medium
    accuracy: 55.0
    memory_mb: 200.0
    fps: {edge: 50.0, server: 250.0}
    load_ms: 200.0
  - name: large
    accuracy: 65.0
    memory_mb: 400.0
    fps: {edge: 25.0, server: 125.0}
    load_ms: 200.0
  faults:
  - {at: 2.24, kill: east}
  - {at: 2.32, hang_up_ms: 500.0}
  - {at: 20.0, start: east}
  - {at: 20.0, hang_up_ms: 0.0}
  streams:
  - [cats, shop-a, 0.6922566446121069]
  - [cats, shop-b, 1.476441831172531]
  - [dogs, shop-a, 1.1942247239466843]
  - [dogs, shop-b, 1.2036409600319544]
  - [birds, shop-a, 1.307097864007283]
  - [birds, shop-b, 1.2669727213489783]
  image_bytes: 200
  timeout_ms: 3000
