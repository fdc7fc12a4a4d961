# The base, with a database to try it on: one pod, and no backups. The Secret named txcache also
# needs the keys `postgres-password` and `pincushion-password`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - postgres.yaml
images:
  - {name: txcache-postgres, newTag: 0.1.0}
