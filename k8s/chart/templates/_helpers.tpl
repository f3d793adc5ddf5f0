{{/* Short enough for the suffixes that Kubernetes adds to a StatefulSet's name. A Service's starts with a letter. */}}
{{- define "cloudlet.name" -}}
{{- $name := ternary .Release.Name (printf "%s-cloudlet" .Release.Name) (contains "cloudlet" .Release.Name) -}}
{{- regexReplaceAll "^([0-9])" $name "c${1}" | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "cloudlet.selector" -}}
app.kubernetes.io/name: cloudlet
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "cloudlet.labels" -}}
{{ include "cloudlet.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end -}}

{{- define "cloudlet.secret" -}}
{{- .Values.existingSecret | default (include "cloudlet.name" .) -}}
{{- end -}}

{{/* A size such as 2Gi, in MiB. */}}
{{- define "cloudlet.mebibytes" -}}
{{- mul (regexFind "^[0-9]+" .) (get (dict "Mi" 1 "Gi" 1024 "Ti" 1048576) (regexFind "[A-Z]i$" .)) -}}
{{- end -}}

{{/* The keys of a table. JSON's scalars are valid TOML, and keep whole numbers whole. */}}
{{- define "cloudlet.toml" -}}
{{- range $key, $value := . }}
{{ toJson $key }} = {{ toJson $value }}
{{- end }}
{{- end -}}
