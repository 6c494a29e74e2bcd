version: 1
alpha: 4
slot_seconds: 5
runtime: onnx
compute: shared
inject_rtt: true
catalog: catalog.yaml
nodes:
  - {name: gate, device: cpu, memory_mb: 200, threads: 1, disk_mb: 500, url: "http://gate:8000"}
  - {name: office}
links:
  - {between: [gate, office], rtt_ms: 20}
tasks:
  - {name: colours, models: colours, repository: office}
  - {name: cats, models: pets, repository: office, copies: 2, classes: [cat]}
  - {name: objects, models: objects, repository: office, variants: [yolov4-tiny-288p]}
