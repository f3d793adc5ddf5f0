{{- if not (or .Values.origin .Values.routes (hasKey .Values.settings "vm-origin")) }}
{{- required "give the origin to cache: --set origin=https://api.example.com" "" }}
{{- end }}
{{- $disk := printf "%dMiB" (div (mul (include "cloudlet.mebibytes" .Values.persistence.size) 4) 5) }}
{{- $settings := dict "disk" $disk "shutdown-delay" "5s" }}
{{- range $key, $value := .Values.settings }}
{{- $_ := set $settings (replace "_" "-" $key) $value }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cloudlet.name" . }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
data:
  cloudlet.toml: |
    {{- with .Values.origin }}
    origin = {{ toJson . }}
    {{- end }}
    {{- include "cloudlet.toml" $settings | trim | nindent 4 }}
    {{- range .Values.routes }}

    [[route]]
    {{- include "cloudlet.toml" . | trim | nindent 4 }}
    {{- end }}
