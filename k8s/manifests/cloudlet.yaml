# Generated from the chart by k8s/generate. Change kustomization.yaml, and not this.
---
# Source: cloudlet/templates/services.yaml
apiVersion: v1
kind: Service
metadata:
  name: cloudlet
  labels:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
    app.kubernetes.io/version: "0.1.0"
spec:
  type: ClusterIP
  trafficDistribution: PreferClose
  selector:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
  ports:
    - {name: http, port: 7070, targetPort: http}
    - {name: grpc, port: 7071, targetPort: grpc}


---
# Source: cloudlet/templates/services.yaml
# Nodes find each other by this name, also before they are ready and while they stop.
apiVersion: v1
kind: Service
metadata:
  name: cloudlet-peers
  labels:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
    app.kubernetes.io/version: "0.1.0"
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
  ports:
    - {name: peer, port: 7072, targetPort: peer}
    - {name: admin, port: 7073, targetPort: admin}


---
# Source: cloudlet/templates/statefulset.yaml
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cloudlet
  labels:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 3
  serviceName: cloudlet-peers
  podManagementPolicy: Parallel
  # A node is ready before it has joined, so a rollout waits this long before it stops the next.
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: cloudlet
      app.kubernetes.io/instance: "cloudlet"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cloudlet
        app.kubernetes.io/instance: "cloudlet"
        app.kubernetes.io/version: "0.1.0"
      annotations:
        checksum/settings: "951bc562eb3ef546c56b6a7320165cfe6d8deceb9768a5b68c6dc5567604ca54"
    spec:
      automountServiceAccountToken: false
      # Those variables would start with CLOUDLET_, as the node's settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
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
            matchLabels:
              app.kubernetes.io/name: cloudlet
              app.kubernetes.io/instance: "cloudlet"
      containers:
        - name: cloudlet
          image: "cloudlet:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --config=/etc/cloudlet/config/cloudlet.toml
            - --name=$(POD_NAME)
            - "--listen=0.0.0.0:7070"
            - "--grpc-listen=0.0.0.0:7071"
            - "--peer-listen=0.0.0.0:7072"
            - "--admin-listen=0.0.0.0:7073"
            - "--advertise=$(POD_IP):7072"
            - --join=cloudlet-peers:7072
            - --cluster-key-file=/etc/cloudlet/secrets/cluster-key
            - --previous-cluster-key-file=/etc/cloudlet/secrets/previous-cluster-key
            - --data-dir=/data/cloudlet
            - --memory=256Mi
            - --threads=2
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # A variable, so that commands which are run in the pod have it too.
            - name: CLOUDLET_ADMIN_TOKEN_FILE
              value: /etc/cloudlet/secrets/admin-token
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
            requests: {cpu: "250m", memory: 640Mi}
            limits: {memory: 640Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/cloudlet/config, readOnly: true}
            - {name: secrets, mountPath: /etc/cloudlet/secrets, readOnly: true}
      volumes:
        - name: config
          configMap: {name: cloudlet}
        - name: secrets
          secret: {secretName: cloudlet, defaultMode: 288}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}

---
# Source: cloudlet/templates/disruption-budget.yaml
# A pushed VM state is on two nodes, so only one may be away.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cloudlet
  labels:
    app.kubernetes.io/name: cloudlet
    app.kubernetes.io/instance: "cloudlet"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: cloudlet
      app.kubernetes.io/instance: "cloudlet"


