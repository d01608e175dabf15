import { MeshwardError, printable } from '../errors.js';

const SCHEME = 'spiffe://';
const MAX_ID_LENGTH = 2048;
const MAX_TRUST_DOMAIN_LENGTH = 255;

/** A valid SPIFFE ID, such as `spiffe://cluster.local/ns/shop/sa/orders`. */
export class SpiffeId {
  private constructor(
    /** Such as `cluster.local`. */
    readonly trustDomain: string,
    /** Such as `/ns/shop/sa/orders`. Empty in the ID of a trust domain itself. */
    readonly path: string,
  ) {}

  /** Throws `ERR_SPIFFE_ID_INVALID` for text that the SPIFFE ID standard does not allow. */
  static parse(text: string): SpiffeId {
    if (typeof text !== 'string' || !text.startsWith(SCHEME)) throw invalid(text, `it must start with ${SCHEME}`);
    if (text.length > MAX_ID_LENGTH) throw invalid(text, `it is longer than ${MAX_ID_LENGTH} bytes`);
    const [trustDomain = '', ...segments] = text.slice(SCHEME.length).split('/');
    const problem = trustDomainProblem(trustDomain) ?? segments.map(segmentProblem).find(Boolean);
    if (problem) throw invalid(text, problem);
    return new SpiffeId(trustDomain, text.slice(SCHEME.length + trustDomain.length));
  }

  toString(): string {
    return `${SCHEME}${this.trustDomain}${this.path}`;
  }

  toJSON(): string {
    return this.toString();
  }
}

/** The name of a trust domain, given as `example.org` or as `spiffe://example.org`. */
export function parseTrustDomain(text: string): string {
  const name = typeof text === 'string' ? text.replace(/^spiffe:\/\//, '') : '';
  const problem = trustDomainProblem(name);
  if (problem) throw invalid(text, problem, 'trust domain');
  return name;
}

function trustDomainProblem(name: string): string | undefined {
  if (name === '') return 'the trust domain is empty';
  if (name.length > MAX_TRUST_DOMAIN_LENGTH) return `the trust domain is longer than ${MAX_TRUST_DOMAIN_LENGTH} bytes`;
  return /[^a-z0-9._-]/.test(name) ? 'a trust domain may hold only a-z, 0-9, ".", "_" and "-"' : undefined;
}

function segmentProblem(segment: string): string | undefined {
  if (segment === '') return 'the path has an empty segment or a trailing slash';
  if (segment === '.' || segment === '..') return 'the path has a dot segment';
  return /[^A-Za-z0-9._-]/.test(segment) ? 'a path may hold only letters, digits, ".", "_" and "-"' : undefined;
}

function invalid(text: unknown, problem: string, noun = 'SPIFFE ID'): MeshwardError {
  const shown = printable(String(text).slice(0, 200));
  return new MeshwardError('ERR_SPIFFE_ID_INVALID', `"${shown}" is not a ${noun}: ${problem}`);
}
