# A training Job with warmget as a native sidecar, for Kubernetes 1.29 or later.
# Replace warmget:local with the image that you pushed, and edit the lines marked "yours".
apiVersion: v1
kind: ServiceAccount
metadata:
  name: training
  annotations:
    # Workload identity on EKS. docs/deploy.md has GKE and AKS.
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/training-data # yours
---
# Optional: every pod reads one frozen version of the data. See docs/snapshots.md.
# To use it, uncomment WARMGET_CONFIG below.
apiVersion: v1
kind: ConfigMap
metadata:
  name: training-snapshot
data:
  warmget.toml: |
    [snapshots.run-7]
    from = "s3://my-data/snapshots/run-7.jsonl.gz" # yours

    [buckets.my-data]
    snapshot = "run-7"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: training
spec:
  backoffLimit: 2
  template:
    metadata:
      labels:
        warmget: sidecar
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /_/metrics
    spec:
      serviceAccountName: training
      restartPolicy: Never
      initContainers:
        - name: warmget
          image: warmget:local
          # This makes it a sidecar: up before the containers below, and stopped after them.
          restartPolicy: Always
          args: [serve]
          env:
            - {name: WARMGET_CACHE_SIZE, value: 100GiB} # yours
            # S3 is for this pod alone. Probes and Prometheus get a port with no S3 on it.
            - {name: WARMGET_LISTEN, value: "127.0.0.1:8080"}
            - {name: WARMGET_SERVER_MONITOR_LISTEN, value: "0.0.0.0:9090"}
            # - {name: WARMGET_CONFIG, value: /etc/warmget/warmget.toml}
          ports:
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
          resources:
            requests: {cpu: "1", memory: 1Gi, ephemeral-storage: 110Gi}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            - {name: warmget-tmp, mountPath: /tmp}
            - {name: snapshot, mountPath: /etc/warmget, readOnly: true}
          securityContext: &confined
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
        # Optional: training waits for this. Delete it to fill the cache in the first epoch.
        - name: prefetch
          image: warmget:local
          args: [prefetch, "s3://my-data/train/", --wait, --require-objects] # yours
          securityContext: *confined
      containers:
        - name: train
          image: amazon/aws-cli # yours, with its arguments
          args: [s3, cp, "s3://my-data/train/", /tmp/train, --recursive]
          env:
            - {name: AWS_ENDPOINT_URL_S3, value: "http://127.0.0.1:8080"}
      volumes:
        - name: cache
          # Above the cache's size, which leaves out a running job's temporary files.
          emptyDir: {sizeLimit: 110Gi}
        - name: warmget-tmp
          emptyDir: {}
        - name: snapshot
          configMap: {name: training-snapshot}
