# The caches. They know nothing of each other: haproxy.cfg says which one has which object.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: warmget-node
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/training-data # yours
---
apiVersion: v1
kind: Service
metadata:
  name: warmget-nodes
spec:
  clusterIP: None
  # HAProxy's own checks decide which nodes are up, sooner than DNS could.
  publishNotReadyAddresses: true
  selector:
    warmget: fleet-node
  ports:
    - {name: s3, port: 8080}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: warmget-node
spec:
  serviceName: warmget-nodes
  replicas: 3 # one for each server line in haproxy.cfg
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      warmget: fleet-node
  template:
    metadata:
      labels:
        warmget: fleet-node
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /_/metrics
    spec:
      serviceAccountName: warmget-node
      securityContext:
        fsGroup: 10001
        # Or every start would first walk the whole cache.
        fsGroupChangePolicy: OnRootMismatch
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {warmget: fleet-node}}
      containers:
        - name: warmget
          image: warmget:local
          args: [serve, --config, /etc/warmget/node.toml]
          env:
            - name: WARMGET_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: warmget-fleet-key, key: access-key}}
            - name: WARMGET_SECRET_KEY
              valueFrom: {secretKeyRef: {name: warmget-fleet-key, key: secret-key}}
          ports:
            - {name: s3, containerPort: 8080}
            - {name: monitor, containerPort: 9090}
          # Up to five minutes, for a large cache to open.
          startupProbe:
            httpGet: &health {path: /_/health, port: monitor}
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: *health
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: *health
            timeoutSeconds: 5
          resources:
            requests: {cpu: "4", memory: 8Gi}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            - {name: config, mountPath: /etc/warmget}
            - {name: tmp, mountPath: /tmp}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: warmget-node}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        # Name a storageClassName of local NVMe disks here.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1000Gi} # yours: a tenth above cache.size in node.toml
---
# The fleet's key is an admin key on a node, so nothing may go around HAProxy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: warmget-nodes
spec:
  podSelector:
    matchLabels:
      warmget: fleet-node
  ingress:
    - from:
        - podSelector: {matchLabels: {warmget: fleet-balancer}}
      ports:
        - port: s3
    - ports:
        - port: monitor
