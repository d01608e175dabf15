import type { TrustBundle } from '../spiffe/bundle.js';
import { formatSpiffeBundle, parseBundles } from '../spiffe/bundle-format.js';

export const CREATE_CERTIFICATE_METHOD = '/istio.v1.auth.IstioCertificateService/CreateCertificate';
export const CERTIFICATE_REQUEST = 'istio.v1.auth.IstioCertificateRequest';
export const CERTIFICATE_RESPONSE = 'istio.v1.auth.IstioCertificateResponse';

const PARTNERS = 'spiffe-bundle-map: ';

/**
 * The roots of federated trust domains, as a line of text to put before our own. Among those, which name no domain,
 * a partner could vouch for our IDs. Other clients pass over text outside PEM blocks, and so trust no partner.
 */
export function formatPartnerBundles(bundles: readonly TrustBundle[]): string {
  if (bundles.length === 0) return '';
  const named = bundles.map((bundle) => [bundle.trustDomain, JSON.parse(formatSpiffeBundle({ bundle }))]);
  return `${PARTNERS}${Buffer.from(JSON.stringify({ trust_domains: Object.fromEntries(named) })).toString('base64')}\n`;
}

export function parsePartnerBundles(roots: string, what: string): TrustBundle[] {
  if (!roots.startsWith(PARTNERS)) return [];
  const map = Buffer.from(roots.slice(PARTNERS.length, roots.indexOf('\n')), 'base64');
  return parseBundles(map, `the federated bundles in ${what}`);
}
