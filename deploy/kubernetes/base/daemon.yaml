# What the pods of both daemons have in common.
apiVersion: apps/v1
kind: Deployment
metadata: {name: any}
spec:
  template:
    metadata:
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7479"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: txcache
          env:
            - {name: TXCACHE_SECRET_FILE, value: /etc/txcache/secret/secret}
            - {name: TXCACHE_METRICS_LISTEN, value: "0.0.0.0:7479"}
            - {name: TXCACHE_LOG_FORMAT, value: json}
          ports:
            - {name: metrics, containerPort: 7479}
          # HTTP, because kubelet's gRPC probe would fail once TLS is on.
          startupProbe:
            httpGet: {path: /live, port: metrics}
            periodSeconds: 2
            failureThreshold: 30
          # Lag never restarts a pod: its cause is usually the database.
          livenessProbe:
            httpGet: {path: /live, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # A folder and not a subPath, so that a rotated secret reaches running pods.
          volumeMounts:
            - {name: secret, mountPath: /etc/txcache/secret, readOnly: true}
      volumes:
        - name: secret
          secret:
            secretName: txcache
            items: [{key: secret, path: secret}]
