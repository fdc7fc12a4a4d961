apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: txcache-postgres
  labels: &labels {app.kubernetes.io/name: txcache-postgres}
spec:
  serviceName: txcache-postgres
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: txcache-postgres
          env:
            - {name: PGDATA, value: /var/lib/postgresql/cluster}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: txcache, key: postgres-password}
            - name: PINCUSHION_PASSWORD
              valueFrom:
                secretKeyRef: {name: txcache, key: pincushion-password}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec: {command: [pg_isready, --host=127.0.0.1]}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: txcache-postgres
  labels: &labels {app.kubernetes.io/name: txcache-postgres}
spec:
  selector: *labels
  ports:
    - {name: postgres, port: 5432, targetPort: postgres}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: txcache-postgres
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: txcache-postgres}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: txcache, app.kubernetes.io/component: pincushion}
        - podSelector:
            matchLabels: {txcache-client: "true"}
      ports: [{port: 5432}]
