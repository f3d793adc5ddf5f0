# Each job in a namespace is taken for one site.
groups:
  - name: cloudlet
    rules:
      - alert: CloudletNodeDown
        expr: up == 0 and on (namespace, job) max_over_time(cloudlet_site_members[1h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
      - alert: CloudletSiteSplit
        expr: min by (namespace, job) (cloudlet_site_members) < count by (namespace, job) (cloudlet_site_members)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Some nodes of {{ $labels.job }} do not see each other. Check the peer port and the cluster key."
      - alert: CloudletMemberMissing
        expr: max by (namespace, job) (cloudlet_site_missing_members) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A node of {{ $labels.job }} has gone without leaving. `cloudlet status` names it; bring it back, or `cloudlet forget` it."
      - alert: CloudletStatesShortOfCopies
        expr: max by (namespace, job) (cloudlet_vm_states_short_of_copies) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} pushed VM states of {{ $labels.job }} have too few copies. `cloudlet status` names them."
      - alert: CloudletErrors
        expr: >-
          sum by (namespace, job) (rate(cloudlet_request_duration_seconds_count{source="error"}[5m]))
          / sum by (namespace, job) (rate(cloudlet_request_duration_seconds_count[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.job }} are refused or fail."
      - alert: CloudletServingStale
        expr: >-
          sum by (namespace, job) (rate(cloudlet_requests_total{source="stale"}[5m]))
          / sum by (namespace, job) (rate(cloudlet_requests_total[5m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} serves many stale copies. Its origin may be out of reach."
      - alert: CloudletSlowHits
        expr: >-
          histogram_quantile(0.99, sum by (namespace, job, instance, le)
          (rate(cloudlet_request_duration_seconds_bucket{source="local"}[5m]))) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Hits on {{ $labels.instance }} are slow. Its processor or its disk may be overloaded."
      - alert: CloudletDiskFailing
        expr: cloudlet_store_disk_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, read-only or broken. The node goes on from RAM and its peers."
      - alert: CloudletConfigNotInForce
        expr: cloudlet_config_in_force == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not run with the settings in its files. `cloudlet status` says why."
