# `demo` on a GPU that its five nodes share. A model takes more memory there, so budgets are larger.
version: 1
alpha: 4
slot_seconds: 2
inject_rtt: true
catalog: yolov4

nodes:
  - {name: station-1, device: cuda, memory_mb: 512}
  - {name: station-2, device: cuda, memory_mb: 512}
  - {name: metro, device: cuda, memory_mb: 640}
  - {name: isp, device: cuda, memory_mb: 768}
  - {name: cloud, device: cuda}

links:
  - {between: [station-1, metro], rtt_ms: 12}
  - {between: [station-2, metro], rtt_ms: 12}
  - {between: [metro, isp], rtt_ms: 15}
  - {between: [isp, cloud], rtt_ms: 40}

tasks:
  - {name: objects, models: yolov4, repository: cloud, own_copy: true}
  - {name: people, models: yolov4, repository: cloud, own_copy: true, classes: [person]}
  - name: vehicles
    models: yolov4
    repository: cloud
    own_copy: true
    classes: [bicycle, car, motorcycle, airplane, bus, train, truck, boat]
  - name: animals
    models: yolov4
    repository: cloud
    own_copy: true
    classes: [bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe]
  - name: street
    models: yolov4
    repository: cloud
    own_copy: true
    classes: [traffic light, fire hydrant, stop sign, parking meter, bench]
  - name: luggage
    models: yolov4
    repository: cloud
    own_copy: true
    classes: [backpack, handbag, suitcase]
