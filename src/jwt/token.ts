import type { Claims } from '../rules/request.js';
import { bytesOfJson } from './footprint.js';
import { type Header, type Rejected, rejection } from './outcome.js';

/** A well-formed token. Nothing in it is verified. */
export class Token {
  readonly ok = true;
  readonly encodedHeader: string;
  readonly encodedPayload: string;
  readonly encodedSignature: string;
  /** Empty when absent, as is `keyId`. */
  readonly issuer: string;
  /** As {@link comparableAudience} gives them. */
  readonly audiences: readonly string[];
  /** Whole seconds; 0 when absent, as is `expiry`. */
  readonly notBefore: number;
  readonly expiry: number;
  /** The most memory that `claims` takes. */
  readonly claimBytes: number;
  /** The headers that the last provider to accept it made of it. */
  outputs: { readonly provider: symbol; readonly headers: readonly Header[] } | undefined;
  #claims: Claims | undefined;

  /** `text` is the canonical spelling. */
  constructor(
    readonly text: string,
    readonly algorithm: string,
    readonly keyId: string,
    claims: Claims,
  ) {
    [this.encodedHeader = '', this.encodedPayload = '', this.encodedSignature = ''] = text.split('.');
    const { iss = '', aud = [], nbf = 0, exp = 0 } = claims as RegisteredClaims;
    this.issuer = iss;
    this.audiences = [aud].flat().map(comparableAudience);
    this.notBefore = Math.floor(nbf);
    this.expiry = Math.floor(exp);
    this.claimBytes = bytesOfJson(claims);
    this.#claims = this.claimBytes <= MAX_UNVERIFIED_CLAIM_BYTES ? claims : undefined;
  }

  get claims(): Claims {
    this.#claims ??= decodeObject(this.encodedPayload) as Claims;
    return this.#claims;
  }
}

/** Anyone can make many calls wait for a signature check. Larger claims are dropped until it passes, and parsed again. */
const MAX_UNVERIFIED_CLAIM_BYTES = 16 * 1024;
const MAX_TOKEN_LENGTH = 64 * 1024;
const MAX_DEPTH = 100;
const ALGORITHM = /^(?:(?:RS|PS|ES|HS)(?:256|384|512)|EdDSA)$/;
/** Envoy skips empty sections. */
const SECTIONS = /^\.*([^.]+)\.+([^.]+)\.+([^.]+)\.*$/;
const BASE64URL = /^[\w-]*(={0,2})$/;
const JSON_STRING = /"[^"\\]*(?:\\.[^"\\]*)*"/g;
const BAD_FORM = rejection('Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections');
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Makes Envoy's checks in Envoy's order, since the first fault decides the message. */
export function parseToken(found: string): Token | Rejected {
  const sections = sectionsOf(found);
  if (!sections) return BAD_FORM;
  const [encodedHeader, encodedPayload] = sections;

  if (!isBase64url(encodedHeader)) return rejection('Jwt header is an invalid Base64url encoded');
  const header = decodeObject(encodedHeader);
  if (!header) return rejection('Jwt header is an invalid JSON');
  const { alg: algorithm, kid: keyId = '' } = header;
  if (typeof algorithm !== 'string') return rejection('Jwt header [alg] field is required and must be a string');
  if (!ALGORITHM.test(algorithm)) return rejection('Jwt header [alg] is not supported');
  if (typeof keyId !== 'string') return rejection('Jwt header [kid] field is not a string');

  if (!isBase64url(encodedPayload)) return rejection('Jwt payload is an invalid Base64url encoded');
  const claims = decodeObject(encodedPayload);
  if (!claims) return rejection('Jwt payload is an invalid JSON');
  for (const [name, faultOf] of REGISTERED_CLAIMS) {
    const fault = claims[name] === undefined ? undefined : faultOf(claims[name]);
    if (fault) return rejection(`Jwt payload [${name}] field is not ${fault}`);
  }
  const text = joinCanonically(sections);
  if (!text) return rejection('Jwt signature is an invalid Base64url encoded');
  // A copy: slices would keep the whole header or path alive in the cache.
  return new Token(Buffer.from(text, 'latin1').toString('latin1'), algorithm, keyId, claims);
}

/**
 * The signature covers neither the dots nor its own spelling, so whoever holds one token can write it in countless ways.
 * This is the one that they share, or undefined for text that is no token.
 */
export function canonicalSpelling(found: string): string | undefined {
  const sections = sectionsOf(found);
  return sections && joinCanonically(sections);
}

type Sections = readonly [header: string, payload: string, signature: string];

function sectionsOf(found: string): Sections | undefined {
  if (found.length > MAX_TOKEN_LENGTH) return undefined;
  const [, header, payload, signature] = SECTIONS.exec(found) ?? [];
  return header && payload && signature ? [header, payload, signature] : undefined;
}

function joinCanonically([header, payload, signature]: Sections): string | undefined {
  // Envoy's decoder skips blanks.
  const encoded = signature.replace(/[ \t]+/g, '');
  if (!isBase64url(encoded)) return undefined;
  return `${header}.${payload}.${Buffer.from(encoded, 'base64url').toString('base64url')}`;
}

/** Envoy compares audiences without their scheme and trailing slash. */
export function comparableAudience(audience: string): string {
  return audience.replace(/^https?:\/\//, '').replace(/\/$/, '');
}

export function isJsonObject(value: unknown): value is Claims {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isBase64url(text: string): boolean {
  const padding = BASE64URL.exec(text)?.[1];
  return padding !== undefined && (padding ? text.length % 4 === 0 : text.length % 4 !== 1);
}

type RegisteredClaims = { iss?: string; aud?: string | string[]; nbf?: number; exp?: number };

const REGISTERED_CLAIMS = Object.entries({
  iss: textFault,
  sub: textFault,
  iat: timeFault,
  nbf: timeFault,
  exp: timeFault,
  jti: textFault,
  aud: (value: unknown) => ([value].flat().some(textFault) ? 'a string or string list' : undefined),
});

function textFault(value: unknown): string | undefined {
  return typeof value === 'string' ? undefined : 'a string';
}

function timeFault(value: unknown): string | undefined {
  if (typeof value !== 'number') return 'an integer';
  return value < 0 || value >= 2 ** 64 ? 'a positive 64 bit integer' : undefined;
}

/** Refuses a repeated name, on which two parsers could disagree. */
function decodeObject(encoded: string): Claims | undefined {
  try {
    const json = utf8.decode(Buffer.from(encoded, 'base64url'));
    const value: unknown = JSON.parse(json);
    const namesWritten = json.replace(JSON_STRING, '').split(':').length - 1;
    return isJsonObject(value) && freezeCountingNames(value, 1) === namesWritten ? value : undefined;
  } catch {
    return undefined;
  }
}

function freezeCountingNames(value: unknown, depth: number): number {
  if (typeof value !== 'object' || value === null) return 0;
  if (depth > MAX_DEPTH) throw new RangeError('nested too deeply');
  const members = Object.values(Object.freeze(value));
  let names = Array.isArray(value) ? 0 : members.length;
  for (const member of members) names += freezeCountingNames(member, depth + 1);
  return names;
}
