{{- $labels := merge (include "cloudlet.labels" . | fromYaml) .Values.monitoring.labels | toYaml }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "cloudlet.selector" . | nindent 6 }}
      app.kubernetes.io/component: peers
  endpoints:
    - port: admin
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- $labels | nindent 4 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.grafanaDashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cloudlet.name" . }}-dashboard
  labels:
    grafana_dashboard: "1"
    {{- $labels | nindent 4 }}
data:
  cloudlet.json: {{ .Files.Get "files/grafana.json" | toJson }}
{{- end }}
