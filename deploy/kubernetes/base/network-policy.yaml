apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: txcache
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: txcache}
  policyTypes: [Ingress]
  ingress:
    # The daemons, and this namespace's pods with the label txcache-client=true.
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: txcache}
        - podSelector:
            matchLabels: {txcache-client: "true"}
      ports: [{port: 7470}, {port: 7471}]
    # Prometheus.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 7479}]
