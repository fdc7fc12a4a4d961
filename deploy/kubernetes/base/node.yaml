# A StatefulSet for its stable names, which keep a node's place in the ring and fit a certificate.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: txcache-node
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: node}
spec:
  replicas: 3
  serviceName: txcache-node
  podManagementPolicy: Parallel
  # Each new node has this long to warm up before the next is replaced.
  minReadySeconds: 35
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
          args:
            - node
            - --listen=0.0.0.0:7471
            - --advertise=$(POD_NAME).txcache-node.$(POD_NAMESPACE).svc:7471
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - {name: TXCACHE_PINCUSHION, value: "txcache-pincushion:7470"}
            - {name: TXCACHE_MEMORY, value: 1Gi}
          ports:
            - {name: grpc, containerPort: 7471}
          # Memory is 1.25 times TXCACHE_MEMORY, and 256Mi for the process and its buffers.
          resources:
            requests: {cpu: 500m, memory: 1536Mi}
            limits: {cpu: "2", memory: 1536Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: txcache-node
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: node}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - {name: grpc, port: 7471, targetPort: grpc}
    - {name: metrics, port: 7479, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: txcache-node
  labels: &labels {app.kubernetes.io/name: txcache, app.kubernetes.io/component: node}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector: {matchLabels: *labels}
