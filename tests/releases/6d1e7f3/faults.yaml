version: 1
faults:
  - {at: 10, cut: [shop, east]}
  - {at: 20, slow: [shop, west], rtt_ms: 300, mbit_s: 0.5}
  - {at: 30, restore: [shop, east]}
  - {at: 40, kill: till}
  - {at: 50, start: till}
  - {at: 60, stop: west}
  - {at: 70, hang: gate}
  - {at: 80, change: network.yaml, nodes: [gate]}
  - {at: 5, hang_up_ms: 250}
