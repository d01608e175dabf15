# The demo fills in LOGIN_KEYS; a real issuer would have a jwksUri.
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: { name: users, namespace: shop }
spec:
  selector: { matchLabels: { app: orders } }
  jwtRules:
    - issuer: https://login.example
      audiences: [shop]
      jwks: "LOGIN_KEYS"
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: orders, namespace: shop }
spec:
  selector: { matchLabels: { app: orders } }
  rules:
    - from: [{ source: { principals: [cluster.local/ns/web/sa/front] } }]
      to: [{ operation: { paths: [/shop.Orders/Get] } }]
    - from: [{ source: { principals: [cluster.local/ns/web/sa/front] } }]
      to: [{ operation: { paths: [/shop.Orders/Refund] } }]
      when: [{ key: "request.auth.claims[role]", values: [support] }]
