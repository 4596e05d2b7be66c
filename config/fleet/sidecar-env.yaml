# Add these to the `env` of the warmget container in config/kubernetes/job.yaml.
- {name: WARMGET_ORIGIN, value: "http://warmget-fleet:8080"}
- name: WARMGET_ORIGIN_ACCESS_KEY
  valueFrom: {secretKeyRef: {name: warmget-fleet-key, key: access-key}}
- name: WARMGET_ORIGIN_SECRET_KEY
  valueFrom: {secretKeyRef: {name: warmget-fleet-key, key: secret-key}}
# Enough back-off to outlast the loss of an HAProxy pod.
- {name: WARMGET_ORIGIN_RETRIES, value: "7"}
# The node splits a slow download itself. Ranges from here would each cost it a HEAD.
- {name: WARMGET_ORIGIN_PARALLEL_RANGES, value: "1"}
