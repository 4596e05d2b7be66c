# kubectl apply -k config/fleet. See docs/fleet.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [nodes.yaml, balancer.yaml]
configMapGenerator:
  - {name: warmget-node, files: [node.toml]}
  - {name: warmget-balancer, files: [haproxy.cfg]}
images:
  - {name: warmget, newName: warmget, newTag: local} # yours
