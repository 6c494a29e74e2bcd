# Five nodes with real models. The edge has room for small YOLOv4 variants of only some of the six
# tasks. The cloud also keeps the most accurate model that it can get, for requests that need it.
version: 1
alpha: 4
slot_seconds: 2
runtime: onnx
compute: shared
inject_rtt: true
catalog: coco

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
  - name: objects
    <<: &like_all
      models: coco
      variants: [608p, 512p, 416p, 320p, detr-640p, tiny-416p, tiny-416p-int8, tiny-288p, tiny-288p-int8, tiny-224p-int8]
      repository: cloud
      own_copy: true
    keep_most_accurate: true
  - {name: people, <<: *like_all, classes: [person]}
  - {name: vehicles, <<: *like_all, classes: [bicycle, car, motorcycle, airplane, bus, train, truck, boat]}
  - {name: animals, <<: *like_all, classes: [bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe]}
  - {name: street, <<: *like_all, classes: [traffic light, fire hydrant, stop sign, parking meter, bench]}
  - {name: luggage, <<: *like_all, classes: [backpack, handbag, suitcase]}
