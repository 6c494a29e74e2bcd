version: 1
alpha: 4
slot_seconds: 5
runtime: onnx
compute: shared
inject_rtt: true
catalog: catalog.yaml
nodes:
  - {name: gate, device: cpu, memory_mb: 200, threads: 1, disk_mb: 500, site: shop}
  - {name: till, site: shop}
  - {name: east, replicas: 2, url: "https://east-{n}.example.com/infida"}
  - {name: west, url: "http://west:8000"}
links:
  - {between: [shop, east], rtt_ms: 20, mbit_s: 2.5}
  - {between: [shop, west], rtt_ms: 60}
tasks:
  - {name: colours, models: colours, repository: east, shrink: false}
  - {name: cats, models: pets, repository: [east, west], copies: 2, classes: [cat], own_copy: true}
  - {name: objects, models: objects, repository: west, variants: [tiny], keep_most_accurate: true}
