apiVersion: apps/v1
kind: Deployment
metadata:
  name: txcache-pincushion
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: pincushion}
spec:
  replicas: 2
  # A new standby is following, and clients' DNS caches have it, before an old pod goes.
  minReadySeconds: 35
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: *labels}
      containers:
        - name: txcache
          image: txcache
          args: [pincushion, "--listen=0.0.0.0:7470"]
          env:
            - name: TXCACHE_DSN
              valueFrom:
                secretKeyRef: {name: txcache, key: dsn}
          ports:
            - {name: grpc, containerPort: 7470}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "2", memory: 512Mi}
---
# Headless: clients try each address behind the name until they find the leader.
apiVersion: v1
kind: Service
metadata:
  name: txcache-pincushion
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: pincushion}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - {name: grpc, port: 7470, targetPort: grpc}
    - {name: metrics, port: 7479, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: txcache-pincushion
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: pincushion}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector: {matchLabels: *labels}
