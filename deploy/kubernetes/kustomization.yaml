# Untried on a cluster: see docs/operations.md. Make the secret `revshare` first, then: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [workers.yaml, archive.yaml]
images:
  - {name: revshare, newName: registry.example/revshare, newTag: 0.1.0}
# The map's name holds a hash of the file, so a change restarts the pods.
configMapGenerator:
  - {name: revshare, files: [revshare.toml]}
