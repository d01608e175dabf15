apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: { name: orders, namespace: shop }
spec:
  selector:
    matchLabels: { app: orders }
  mtls: { mode: STRICT }
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: orders, namespace: shop }
spec:
  selector:
    matchLabels: { app: orders }
  rules:
    - from:
        - source: { principals: [cluster.local/ns/web/sa/front] }
      to:
        - operation: { methods: [GET], paths: [/orders/*] }
