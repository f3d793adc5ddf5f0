{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "cloudlet.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}, {port: grpc}]
      {{- with .Values.networkPolicy.clients }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports: [{port: peer}]
      from:
        - podSelector:
            matchLabels: {{- include "cloudlet.selector" . | nindent 14 }}
    - ports: [{port: admin}]
      from: {{- .Values.networkPolicy.operators | default (list (dict "podSelector" dict)) | toYaml | nindent 8 }}
{{- end }}
