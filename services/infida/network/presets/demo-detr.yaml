# What `demo` becomes where YOLOv4's weights cannot be had. DETR is ten times larger and slower, so
# the budgets are larger, the cloud is further away, and the tasks share their models.
version: 1
alpha: 4
slot_seconds: 2
runtime: onnx
compute: shared
inject_rtt: true
catalog: coco

nodes:
  - {name: station-1, device: auto, memory_mb: 300}
  - {name: station-2, device: auto, memory_mb: 300}
  - {name: metro, device: auto, memory_mb: 300}
  - {name: isp, device: auto, memory_mb: 300}
  - {name: cloud, device: auto}

links:
  - {between: [station-1, metro], rtt_ms: 60}
  - {between: [station-2, metro], rtt_ms: 60}
  - {between: [metro, isp], rtt_ms: 75}
  - {between: [isp, cloud], rtt_ms: 200}

tasks:
  - name: objects
    <<: &detr {models: coco, variants: [detr-640p, detr-320p], repository: cloud}
    keep_most_accurate: true
  - {name: people, <<: *detr, classes: [person]}
  - {name: vehicles, <<: *detr, classes: [bicycle, car, motorcycle, airplane, bus, train, truck, boat]}
  - {name: animals, <<: *detr, classes: [bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe]}
  - {name: street, <<: *detr, classes: [traffic light, fire hydrant, stop sign, parking meter, bench]}
  - {name: luggage, <<: *detr, classes: [backpack, handbag, suitcase]}
