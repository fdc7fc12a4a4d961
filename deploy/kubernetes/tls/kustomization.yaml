# The base, with mutual TLS. It needs a Secret named txcache-tls, with ca.crt, tls.crt and tls.key.
# The certificate is for servers and clients both, and names txcache-pincushion and
# *.txcache-node.NAMESPACE.svc.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
patches:
  - target: {labelSelector: app.kubernetes.io/name=txcache, kind: Deployment|StatefulSet}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: any}
      spec:
        template:
          spec:
            containers:
              - name: txcache
                env:
                  - {name: TXCACHE_TLS_CA, value: /etc/txcache/tls/ca.crt}
                  - {name: TXCACHE_TLS_CERT, value: /etc/txcache/tls/tls.crt}
                  - {name: TXCACHE_TLS_KEY, value: /etc/txcache/tls/tls.key}
                  - {name: TXCACHE_TLS_MUTUAL, value: "1"}
                volumeMounts:
                  - {name: tls, mountPath: /etc/txcache/tls, readOnly: true}
            volumes:
              - name: tls
                secret: {secretName: txcache-tls}
