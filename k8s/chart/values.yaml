# Where to fetch whatever matches no route, such as https://api.example.com.
origin: ""
# Each is a [[route]] of the config file. Changes to these and to the origin need no restart.
routes: []
# Any other keys of the config file, such as `consistency: http`. A change restarts the pods one by one.
settings: {}

replicas: 3

image:
  repository: cloudlet
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The RAM tier of each node.
memory: 256Mi
# Added to that for the pod's request and limit: the index, transfers in flight, and the allocator's reserves.
# 3,000 stalled downloads take 190Mi to 270Mi of it.
memoryOverhead: 384Mi
# The request. There is no limit, since throttling would show in the response time.
cpu: 250m
threads: 2

persistence:
  # Without it, a pod that is replaced loses its cache, and its copies of pushed VM states.
  enabled: true
  # Four fifths of it are the node's disk budget, unless `settings.disk` says otherwise.
  size: 10Gi
  storageClass: ""

# A Secret with the keys `cluster-key` and `admin-token`, and while the key changes `previous-cluster-key`.
# If empty, one is generated on install, and kept by upgrades and after an uninstall.
existingSecret: ""
# A Secret of type kubernetes.io/tls, with which the addresses for clients speak only TLS.
tlsSecret: ""

# For a cluster whose pods have IPv6 addresses first.
ipv6: false
logFormat: json
# More variables, such as OTEL_EXPORTER_OTLP_ENDPOINT, as in a container's `env`.
env: []
# For files that settings name, such as `origin-ca-file` and `token-keys`, as in a pod and its container.
volumes: []
volumeMounts: []
# At least 25 more than `settings.shutdown-delay` (5s) and `settings.drain-timeout` (60s) together.
terminationGracePeriodSeconds: 90

service:
  type: ClusterIP
  annotations: {}
  # Prefers pods in the client's zone. From Kubernetes 1.35, PreferSameNode prefers its host. Empty for neither.
  trafficDistribution: PreferClose

networkPolicy:
  # Leaves the peer port to the site's own pods.
  enabled: false
  # Who may reach the addresses for clients, as in a policy's `from`. Anyone, if empty.
  clients: []
  # Who may reach the admin address, Prometheus included. The pods of this namespace, if empty.
  operators: []

monitoring:
  # These two need the Prometheus Operator.
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap that Grafana's sidecar picks up.
  grafanaDashboard: false
  # For all three, to match the selectors of those tools.
  labels: {}

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
