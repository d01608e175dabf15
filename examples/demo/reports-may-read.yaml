# The demo adds this to the policies while the services run.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: reports-may-read, namespace: shop }
spec:
  selector: { matchLabels: { app: orders } }
  rules:
    - from: [{ source: { namespaces: [data] } }]
      to: [{ operation: { paths: [/shop.Orders/Get] } }]
