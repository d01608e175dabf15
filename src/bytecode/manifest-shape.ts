// What a manifest may hold. A field that is unknown here could change a verdict, so it is refused.
import type { Manifest } from './manifest.js';

type Shape = (value: unknown, depth: number) => boolean;

const MAX_NESTING = 512;

const text: Shape = (value) => typeof value === 'string';
const flag: Shape = (value) => typeof value === 'boolean';
const amount: Shape = (value) => typeof value === 'number' && value >= 0;
const whole: Shape = (value) => Number.isInteger(value) && amount(value, 0);

function among(...values: string[]): Shape {
  return (value) => typeof value === 'string' && values.includes(value);
}

function optional(shape: Shape): Shape {
  return (value, depth) => value === undefined || shape(value, depth);
}

function either(...shapes: Shape[]): Shape {
  return (value, depth) => shapes.some((shape) => shape(value, depth));
}

function list(shape: Shape): Shape {
  return (value, depth) => Array.isArray(value) && depth < MAX_NESTING && value.every((item) => shape(item, depth + 1));
}

function record(fields: Readonly<Record<string, Shape>>): Shape {
  return (value, depth) =>
    typeof value === 'object' &&
    value !== null &&
    Object.keys(value).every((name) => Object.hasOwn(fields, name)) &&
    Object.entries(fields).every(([name, shape]) => shape(Reflect.get(value, name), depth));
}

const input = either(
  record({ kind: among('principal', 'peerName', 'sni', 'port') }),
  record({ kind: among('header', 'custom'), name: text }),
  record({ kind: among('claim'), path: list(text), depths: list(whole), view: among('string', 'number', 'type') }),
);

const requirement: Shape = either(
  record({ kind: among('provider'), provider: whole, audiences: optional(list(text)) }),
  record({ kind: among('any', 'all'), requirements: list((value, depth) => requirement(value, depth)) }),
  record({ kind: among('allowMissing', 'allowMissingOrFailed') }),
);

const provider = record({
  name: text,
  issuer: text,
  audiences: list(text),
  keys: either(
    record({ kind: among('inline'), jwks: text }),
    record({ kind: among('uri'), uri: text, timeoutMs: amount }),
    record({ kind: among('discovery'), timeoutMs: amount }),
  ),
  fromHeaders: list(record({ name: text, prefix: text })),
  fromParams: list(text),
  fromCookies: list(text),
  forwardToken: flag,
  payloadHeader: optional(record({ name: text, padded: flag })),
  claimHeaders: list(record({ name: text, claim: text })),
  clockSkewSeconds: amount,
  suppliesClaims: flag,
});

const mtlsMode = among('STRICT', 'PERMISSIVE', 'DISABLE');

const manifest = record({
  inputs: list(input),
  providers: list(text),
  spaceDelimitedClaims: list(record({ claim: text, issuer: optional(text) })),
  readsRemoteIp: flag,
  authentication: optional(
    record({
      mtls: mtlsMode,
      portMtls: list(record({ port: whole, mode: mtlsMode })),
      trustDomains: optional(list(text)),
      jwt: optional(record({ providers: list(provider), requirements: list(requirement), bypassCorsPreflight: flag })),
    }),
  ),
});

export function isManifest(value: unknown): value is Manifest {
  return manifest(value, 0);
}
