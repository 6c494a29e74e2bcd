version: 1
alpha: 4
slot_seconds: 5
runtime: onnx
compute: shared
inject_rtt: true
catalog: catalog.yaml
nodes:
  - {name: gate, device: cpu, memory_mb: 200, threads: 1, disk_mb: 500, site: shop,
     keys: ["ed25519:3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29"]}
  - {name: till, site: shop}
  - {name: east, replicas: 2, url: "https://east-{n}.example.com/infida"}
  - {name: west, url: "http://west:8000"}
links:
  - {between: [shop, east], rtt_ms: 20, mbit_s: 2.5}
  - {between: [shop, west], rtt_ms: 60}
tasks:
  - {name: colours, models: colours, repository: east, shrink: false, stay_at_site: true, priority: 2}
  - {name: cats, models: pets, repository: [east, west], copies: 2, classes: [cat], own_copy: true,
     alpha: 10, min_accuracy: 30, max_latency_ms: 400, trial: {models: new-pets, sites: [shop]}}
  - {name: objects, models: objects, repository: west, variants: [tiny], keep_most_accurate: true,
     escalate: true, audit: 0.05}
clients:
  - {name: door-alarm, tasks: [cats], rps: 10,
     keys: ["sha256:b165c0e3ed582ee43d0510d49f248f09638379eb9e07ceb6dc3a72be00673db0"]}
