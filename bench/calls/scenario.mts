// Who calls what, with which certificates and tokens, under which policy.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { dump } from 'js-yaml';
import type { Request } from 'meshward';
import { issueLeaf, issueRoot } from '#dist/pki/issue';
import { generateKey, privateKeyPem } from '#dist/pki/keys';
import { makeIssuer } from '../../examples/demo/surroundings.mjs';
import { policyText } from '../policies/forms.mjs';
import type { Workload } from '../policies/model.mjs';

export const SERVER_ID = 'spiffe://cluster.local/ns/shop/sa/orders';
export const ISSUER = 'https://id.example';
export const AUDIENCE = 'orders';
const DAY_MS = 86_400_000;

/** All PEM. */
export interface Svid {
  readonly cert: string;
  readonly key: string;
  readonly roots: string;
}

export type Authority = (spiffeId: string) => Promise<Svid>;

export interface Caller {
  readonly svid: Svid;
  /** The method that a rule opens to it. */
  readonly path: string;
  readonly token: string;
}

export interface Scenario {
  readonly server: Svid;
  readonly callers: readonly Caller[];
  readonly jwks: string;
  /** Tokens that must fail: one of the wrong group, and one that another key signed. */
  readonly outsiderToken: string;
  readonly forgedToken: string;
}

export async function makeAuthority(): Promise<Authority> {
  const root = issueRoot({ key: await generateKey('p256'), trustDomain: 'cluster.local', lifetimeMs: DAY_MS });
  return async (spiffeId) => {
    const key = await generateKey('p256');
    const cert = issueLeaf(root, { publicKey: key, spiffeId, hosts: ['127.0.0.1'], lifetimeMs: DAY_MS });
    return { cert: cert.toString(), key: privateKeyPem(key), roots: root.certificate.toString() };
  };
}

/** The callers are those of the workload's first allowed requests, no two alike. */
export async function makeScenario({ requests }: Workload, callerCount: number): Promise<Scenario> {
  const issue = await makeAuthority();
  const [issuer, forger] = [await makeIssuer(ISSUER, AUDIENCE), await makeIssuer(ISSUER, AUDIENCE)];
  const claims = (sub: string, group: string) => ({
    sub,
    email: `${sub}@people.example`,
    scope: 'openid profile email orders.read orders.write',
    groups: ['europe', group, 'buyers'],
  });
  const allowed = requests.filter((_, place) => place % 2 === 0);
  const distinct = [...new Map(allowed.map((request) => [request.path, request])).values()];
  const callerOf = async ({ peer, path = '' }: Request, place: number): Promise<Caller> => ({
    svid: await issue(peer?.principal ?? ''),
    path,
    token: await issuer.sign(claims(`user-${place}`, 'staff')),
  });
  return {
    server: await issue(SERVER_ID),
    callers: await Promise.all(distinct.slice(0, callerCount).map(callerOf)),
    jwks: issuer.jwks,
    outsiderToken: await issuer.sign(claims('outsider', 'guests')),
    forgedToken: await forger.sign(claims('forger', 'staff')),
  };
}

/** The same rules, each of which also demands a claim. */
export function needingClaim(workload: Workload): Workload {
  return { ...workload, allow: workload.allow.map((rule) => [...rule, { field: 'group', values: ['staff'] }]) };
}

/** The workload's rules, STRICT mTLS and, with `jwks`, the issuer of tokens. */
export function istioText(workload: Workload, jwks?: string): string {
  const resource = (kind: string, spec: object): string =>
    dump({ apiVersion: 'security.istio.io/v1', kind, metadata: { name: 'default', namespace: 'shop' }, spec });
  return [
    resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }),
    ...(jwks
      ? [resource('RequestAuthentication', { jwtRules: [{ issuer: ISSUER, audiences: [AUDIENCE], jwks }] })]
      : []),
    policyText(workload, 'istio'),
  ].join('---\n');
}

/** Gives the options for `identityFiles`. */
export function writeSvid(folder: string, svid: Svid): Record<keyof Svid, string> {
  mkdirSync(folder, { recursive: true });
  const write = (part: keyof Svid): string => {
    const file = join(folder, `${part}.pem`);
    writeFileSync(file, svid[part]);
    return file;
  };
  return { cert: write('cert'), key: write('key'), roots: write('roots') };
}
