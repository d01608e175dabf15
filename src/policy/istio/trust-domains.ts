// How istiod applies the mesh's trust domain and its aliases to a policy (pilot/pkg/security/trustdomain).
import { DEFAULT_TRUST_DOMAIN } from '../options.js';

/** The principal in each of the mesh's domains, when it names one of them. `cluster.local` stands for them all. */
export function principalInEachDomain(principal: string, domains: readonly string[]): readonly string[] {
  const domain = principal.slice(0, principal.indexOf('/'));
  if (domains.length === 1 && domains[0] === domain) return [principal];
  if (domain === '*' || principal.split('/', 6).length !== 5) return [principal];
  const isOurs =
    domain === DEFAULT_TRUST_DOMAIN || domains.some((ours) => covers(ours, domain) || covers(domain, ours));
  if (!isOurs) return [principal];
  const rest = principal.slice(domain.length);
  return [...new Set(domains.map((ours) => (coversBySuffix(domain, ours) ? principal : ours + rest)))];
}

export function domainWithAliases(domain: string, domains: readonly string[]): readonly string[] {
  return domains.includes(domain) ? domains : [domain];
}

function covers(pattern: string, domain: string): boolean {
  const byPrefix = pattern.endsWith('*') && domain.startsWith(pattern.slice(0, -1));
  return pattern === domain || byPrefix || coversBySuffix(pattern, domain);
}

function coversBySuffix(pattern: string, domain: string): boolean {
  return pattern.startsWith('*') && domain.endsWith(pattern.slice(1));
}
