# Five nodes with real YOLOv4 models. The edge has room for only some of the six tasks.
version: 1
alpha: 4
slot_seconds: 2
runtime: onnx
compute: shared
inject_rtt: true
catalog: yolov4

nodes:
  - {name: station-1, device: auto, memory_mb: 56}
  - {name: station-2, device: auto, memory_mb: 56}
  - {name: metro, device: auto, memory_mb: 60}
  - {name: isp, device: auto, memory_mb: 60}
  - {name: cloud, device: auto}

links:
  - {between: [station-1, metro], rtt_ms: 12}
  - {between: [station-2, metro], rtt_ms: 12}
  - {between: [metro, isp], rtt_ms: 15}
  - {between: [isp, cloud], rtt_ms: 40}

# Each task has models of its own, as if each had been trained apart. Without own_copy they would share.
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
