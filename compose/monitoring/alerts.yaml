# Alerts for every node, from the metrics of the nodes above it. So they also work behind NAT.
# Several regions or replicas report on one shop. It is gone only if none of them hears from it.
groups:
  - name: infida
    rules:
      - alert: InfidaNodeOffline
        expr: >-
          max by (member, site) (infida_fleet_state{state="offline"})
          unless on (member) infida_fleet_state{state=~"ok|degraded|not ready|refused"}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} is offline"
      - alert: InfidaNodeRefused
        expr: max by (member, site) (infida_fleet_state{state="refused"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} calls with a key or secret that is not accepted"
      - alert: InfidaNodeNeverSeen
        expr: >-
          max by (member, site) (infida_fleet_state{state="never seen"})
          unless on (member) infida_fleet_state{state!="never seen"}
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.member }} is in the network file and has never called"
      - alert: InfidaNodeHasProblem
        expr: max by (member, site) (infida_fleet_state{state=~"degraded|not ready"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} has a problem; see 'infida status --site {{ $labels.site }}'"
      - alert: InfidaPoorAnswers
        expr: max by (entry, task, source) (infida_source_poor) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.entry }} gives poor answers for '{{ $labels.task }}'{{ if $labels.source }} from '{{ $labels.source }}'{{ end }}; 'infida status --site {{ $labels.entry }}' says what would help"
      - alert: InfidaRequestsFail
        expr: >-
          max by (member, site, task) (
            (infida_fleet_recent_failures >= 5)
            / (infida_fleet_recent_failures + infida_fleet_recent_answers)
          ) > 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} fails {{ $value | humanizePercentage }} of the requests for '{{ $labels.task }}'"
      # No summary of the top node goes anywhere, and a stopped container leaves DNS with its series.
      - alert: InfidaUpstreamGone
        expr: max by (peer) (infida_peer_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node can reach {{ $labels.peer }}"
      # For the nodes that Prometheus scrapes itself.
      - alert: InfidaScrapedNodeDown
        expr: up{job="infida"} == 0 or infida_ready == 0 or absent(up{job="infida"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.instance \"every node\" }} is down or not ready"
      - alert: InfidaCertificateExpires
        expr: infida_tls_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.node }} expires within a week"
