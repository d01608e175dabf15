/**
 * TLS options that trust these PEM certificates and no others. As in Go and Envoy, each is a trust anchor even if it is
 * an intermediate; OpenSSL would otherwise insist on a self-signed root.
 */
export function trustAnchors(ca: string[]): { readonly ca: string[]; readonly allowPartialTrustChain: true } {
  return { ca, allowPartialTrustChain: true };
}
