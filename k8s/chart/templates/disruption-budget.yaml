# A pushed VM state is on two nodes, so only one may be away.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "cloudlet.selector" . | nindent 6 }}
