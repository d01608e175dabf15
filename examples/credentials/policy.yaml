# A till may book a sale only for the shop that it stands in, and only for a signed-in clerk.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: sales, namespace: shop }
spec:
  rules:
    - from: [{ source: { requestPrincipals: ["https://id.example/*"] } }]
      to: [{ operation: { methods: [POST], paths: [/sales] } }]
      when:
        - { key: "request.attributes[till]", values: [north] }
        - { key: "request.attributes[shop]", values: [north] }
