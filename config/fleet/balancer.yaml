# HAProxy, which sidecars reach at http://warmget-fleet:8080. Every replica hashes alike.
apiVersion: v1
kind: Service
metadata:
  name: warmget-fleet
spec:
  selector:
    warmget: fleet-balancer
  ports:
    - {name: s3, port: 8080, targetPort: s3}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: warmget-balancer
spec:
  replicas: 2
  selector:
    matchLabels:
      warmget: fleet-balancer
  template:
    metadata:
      labels:
        warmget: fleet-balancer
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 99 # the image's user, haproxy
      containers:
        - name: haproxy
          image: haproxy:3.2
          env:
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: s3, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /_/health, port: s3}
            periodSeconds: 2
          resources:
            requests: {cpu: "4", memory: 1Gi}
          volumeMounts:
            - {name: config, mountPath: /usr/local/etc/haproxy}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: warmget-balancer}
