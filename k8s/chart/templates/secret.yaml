{{- if not .Values.existingSecret }}
{{- $name := include "cloudlet.secret" . }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
data:
  cluster-key: {{ get $kept "cluster-key" | default (randAlphaNum 48 | b64enc) | quote }}
  admin-token: {{ get $kept "admin-token" | default (randAlphaNum 48 | b64enc) | quote }}
  {{- with get $kept "previous-cluster-key" }}
  previous-cluster-key: {{ quote . }}
  {{- end }}
{{- end }}
