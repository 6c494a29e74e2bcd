# `demo` on a GPU that its five nodes share. A model takes more memory there, so budgets are larger.
# A card gains from fp16 and not from int8, so the variants differ too.
version: 1
alpha: 4
slot_seconds: 2
inject_rtt: true
catalog: coco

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
  - name: objects
    <<: &like_all
      models: coco
      variants: [608p-fp16, 512p, 416p-fp16, 320p, detr-640p-fp16, tiny-416p-fp16, tiny-416p, tiny-288p]
      repository: cloud
      own_copy: true
    keep_most_accurate: true
  - {name: people, <<: *like_all, classes: [person]}
  - {name: vehicles, <<: *like_all, classes: [bicycle, car, motorcycle, airplane, bus, train, truck, boat]}
  - {name: animals, <<: *like_all, classes: [bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe]}
  - {name: street, <<: *like_all, classes: [traffic light, fire hydrant, stop sign, parking meter, bench]}
  - {name: luggage, <<: *like_all, classes: [backpack, handbag, suitcase]}
