{{- $name := include "cloudlet.name" . }}
{{- $any := ternary "[::]" "0.0.0.0" .Values.ipv6 }}
{{- $memory := add (include "cloudlet.mebibytes" .Values.memory) (include "cloudlet.mebibytes" .Values.memoryOverhead) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "cloudlet.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ $name }}-peers
  podManagementPolicy: Parallel
  # A node is ready before it has joined, so a rollout waits this long before it stops the next.
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "cloudlet.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cloudlet.labels" . | nindent 8 }}
      annotations:
        checksum/settings: {{ list .Values.settings .Values.persistence.size | toJson | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      # Those variables would start with CLOUDLET_, as the node's settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "cloudlet.selector" . | nindent 14 }}
      {{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: cloudlet
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --config=/etc/cloudlet/config/cloudlet.toml
            - --name=$(POD_NAME)
            - "--listen={{ $any }}:7070"
            - "--grpc-listen={{ $any }}:7071"
            - "--peer-listen={{ $any }}:7072"
            - "--admin-listen={{ $any }}:7073"
            - "--advertise={{ ternary "[$(POD_IP)]" "$(POD_IP)" .Values.ipv6 }}:7072"
            - --join={{ $name }}-peers:7072
            - --cluster-key-file=/etc/cloudlet/secrets/cluster-key
            - --previous-cluster-key-file=/etc/cloudlet/secrets/previous-cluster-key
            - --data-dir=/data/cloudlet
            - --memory={{ .Values.memory }}
            - --threads={{ .Values.threads }}
            - --log-format={{ .Values.logFormat }}
            {{- if .Values.tlsSecret }}
            - --tls-cert-file=/etc/cloudlet/tls/tls.crt
            - --tls-key-file=/etc/cloudlet/tls/tls.key
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # A variable, so that commands which are run in the pod have it too.
            - name: CLOUDLET_ADMIN_TOKEN_FILE
              value: /etc/cloudlet/secrets/admin-token
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: http, containerPort: 7070}
            - {name: grpc, containerPort: 7071}
            - {name: peer, containerPort: 7072}
            - {name: admin, containerPort: 7073}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: {{ .Values.cpu | quote }}, memory: {{ $memory }}Mi}
            limits: {memory: {{ $memory }}Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/cloudlet/config, readOnly: true}
            - {name: secrets, mountPath: /etc/cloudlet/secrets, readOnly: true}
            {{- if .Values.tlsSecret }}
            - {name: tls, mountPath: /etc/cloudlet/tls, readOnly: true}
            {{- end }}
            {{- with .Values.volumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        {{- with .Values.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
        - name: config
          configMap: {name: {{ $name }}}
        - name: secrets
          secret: {secretName: {{ include "cloudlet.secret" . }}, defaultMode: 288}
        {{- with .Values.tlsSecret }}
        - name: tls
          secret: {secretName: {{ . }}, defaultMode: 288}
        {{- end }}
        {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: {sizeLimit: {{ .Values.persistence.size }}}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: {{ .Values.persistence.size }}}
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- end }}
