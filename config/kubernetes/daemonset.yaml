# One cache on each node, which outlasts the node's pods. They reach it at http://warmget:8080,
# and sign with the key in the Secret warmget-key. See docs/deploy.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: warmget
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/training-data # yours
---
apiVersion: v1
kind: Service
metadata:
  name: warmget
spec:
  selector:
    warmget: per-node
  # Only ever the cache on the client's own node.
  internalTrafficPolicy: Local
  ports:
    - {name: s3, port: 8080, targetPort: s3}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: warmget
spec:
  selector:
    matchLabels:
      warmget: per-node
  template:
    metadata:
      labels:
        warmget: per-node
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /_/metrics
    spec:
      serviceAccountName: warmget
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      initContainers:
        # The kubelet makes a hostPath for root, and fsGroup does not apply to it.
        - name: own-the-cache
          image: warmget:local
          command: [chown, "10001:10001", /cache]
          volumeMounts:
            - {name: cache, mountPath: /cache}
          securityContext:
            runAsUser: 0
            capabilities: {drop: [ALL], add: [CHOWN]}
      containers:
        - name: warmget
          image: warmget:local
          args: [serve]
          env:
            - {name: WARMGET_CACHE_SIZE, value: 500GiB} # yours
            - {name: WARMGET_WORKERS, value: "4"}
            - {name: WARMGET_LISTEN, value: "0.0.0.0:8080"}
            - name: WARMGET_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: warmget-key, key: access-key}}
            - name: WARMGET_SECRET_KEY
              valueFrom: {secretKeyRef: {name: warmget-key, key: secret-key}}
            # A pod may have written through another node's cache.
            - {name: WARMGET_DEFAULTS_VERSIONING_VALIDATE_WARM_GET, value: "true"}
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
            requests: {cpu: "2", memory: 4Gi}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: cache
          hostPath: {path: /mnt/nvme/warmget, type: DirectoryOrCreate} # yours
        - name: tmp
          emptyDir: {}
