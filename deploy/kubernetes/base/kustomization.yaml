# Two pincushions and three nodes, for a database of your own. They need a Secret named txcache,
# with the keys `secret` and `dsn`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - pincushion.yaml
  - node.yaml
  - network-policy.yaml
patches:
  - path: daemon.yaml
    target: {labelSelector: app.kubernetes.io/name=txcache, kind: Deployment|StatefulSet}
images:
  - {name: txcache, newTag: 0.1.0}
