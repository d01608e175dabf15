/** Where things are in a pod of an Istio mesh. */
export const ISTIO_POD = {
  roots: '/var/run/secrets/istio/root-cert.pem',
  crl: '/var/run/secrets/istio/crl/ca-crl.pem',
  token: '/var/run/secrets/tokens/istio-token',
  /** istio-agent's, or that of an agent that stands in for it. */
  sdsSocket: '/var/run/secrets/workload-spiffe-uds/socket',
  /** Folders in which istio-agent takes mounted certificates in place of asking the CA. */
  certificateFolders: ['/var/run/secrets/workload-spiffe-credentials', '/etc/certs'],
} as const;
