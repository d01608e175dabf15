apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: orders, namespace: shop }
spec:
  rules:
    - from: [{ source: { principals: [cluster.local/ns/web/sa/front] } }]
      to: [{ operation: { paths: [/shop.Orders/Get] } }]
