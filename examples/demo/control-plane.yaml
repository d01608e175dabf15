# Who may have which identity. The demo fills in PLATFORM_KEYS; a real issuer would have a jwksUri.
trustDomain: cluster.local
issuers:
  - issuer: https://platform.example
    audiences: [istio-ca]
    jwks: "PLATFORM_KEYS"
entries:
  - spiffeId: spiffe://cluster.local/ns/shop/sa/orders
    selectors: { iss: "https://platform.example", sub: orders }
    labels: { app: orders }
  - spiffeId: spiffe://cluster.local/ns/web/sa/front
    selectors: { iss: "https://platform.example", sub: front }
    labels: { app: front }
  - spiffeId: spiffe://cluster.local/ns/data/sa/reports
    selectors: { iss: "https://platform.example", sub: reports }
    labels: { app: reports }
