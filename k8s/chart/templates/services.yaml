apiVersion: v1
kind: Service
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if and .Values.service.trafficDistribution (semverCompare ">=1.31.0-0" .Capabilities.KubeVersion.Version) }}
  trafficDistribution: {{ .Values.service.trafficDistribution }}
  {{- end }}
  selector: {{- include "cloudlet.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 7070, targetPort: http}
    - {name: grpc, port: 7071, targetPort: grpc}
---
# Nodes find each other by this name, also before they are ready and while they stop.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "cloudlet.name" . }}-peers
  labels:
    {{- include "cloudlet.labels" . | nindent 4 }}
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "cloudlet.selector" . | nindent 4 }}
  ports:
    - {name: peer, port: 7072, targetPort: peer}
    - {name: admin, port: 7073, targetPort: admin}
