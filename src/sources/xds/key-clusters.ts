import { generateKeyPairSync } from 'node:crypto';
import { messageOf } from '../../errors.js';
import { quote } from '../../policy/nearest.js';
import type { JwtKeys } from '../../rules/authentication.js';
import { MessageDecoder } from '../../xds/proto-json.js';
import type { Program, Upstream } from '../snapshot.js';
import { keyClusterOf } from './key-cluster.js';
import { buildsOf, type Listeners, type Resources } from './listener-builder.js';
import { CLUSTER } from './messages.js';
import type { Origin } from './origin.js';

type RemoteKeys = Extract<JwtKeys, { kind: 'uri' }>;

const LOOPBACK = /^(?:localhost|127(?:\.\d+){3}|\[::1\])$/;

let keysThatVerifyNothing: JwtKeys | undefined;

/** The clusters through which these listeners fetch key sets. Our own control plane names some, and sends none. */
export function keyClusterNames(listeners: Listeners): string[] {
  const names = buildsOf(listeners)
    .filter(({ origin }) => origin.server !== 'meshward')
    .flatMap(({ programs }) => programs.flatMap(({ program }) => program.jwt?.providers ?? []))
    .flatMap(({ keys }) => (keys.kind === 'uri' && keys.cluster ? [keys.cluster.name] : []));
  return [...new Set(names)].sort();
}

/**
 * Replaces the name of each key set's cluster with what the cluster says. Where it cannot be followed, the provider
 * gets no keys and its tokens are refused, as when Envoy's fetch fails. A NACK would freeze every other rule.
 */
export class KeyClusters {
  /** What the operator should know of the programs resolved so far. */
  readonly warnings = new Set<string>();

  constructor(
    private readonly clusters: Resources,
    private readonly upstreams: readonly Upstream[],
    /** Whether the server has had its chance to send the clusters that are missing. */
    private readonly isComplete: boolean,
  ) {}

  resolve(program: Program, origin: Origin): Program {
    const { jwt } = program;
    if (!jwt?.providers.some(({ keys }) => keys.kind === 'uri' && keys.cluster)) return program;
    const providers = jwt.providers.map((provider) => {
      const { keys, issuer } = provider;
      return keys.kind === 'uri' ? { ...provider, keys: this.#resolveKeys(keys, issuer, origin) } : provider;
    });
    return { ...program, jwt: { ...jwt, providers } };
  }

  #resolveKeys({ cluster, ...direct }: RemoteKeys, issuer: string, { server }: Origin): JwtKeys {
    if (!cluster || server === 'meshward') return direct;
    const { name } = cluster;
    const refused = (why: string): JwtKeys => {
      this.warnings.add(`tokens of ${quote(issuer)} are refused, as the cluster ${quote(name)} for its keys ${why}`);
      return noKeys();
    };
    const bytes = this.clusters.get(name);
    if (bytes) {
      try {
        const isOutsideMesh = new URL(direct.uri).protocol === 'https:' || this.#takesPlaintext(name);
        return { ...direct, cluster: keyClusterOf(name, new MessageDecoder().decode(CLUSTER, bytes), isOutsideMesh) };
      } catch (error) {
        return refused(`cannot be followed: ${messageOf(error)}`);
      }
    }
    if (!this.isComplete) return refused('has not come yet');
    // istiod makes up a name for a host that is not in the mesh. Another server may only be late with the cluster.
    const { protocol, hostname } = new URL(direct.uri);
    if (protocol !== 'https:' && !(server === 'istiod' && LOOPBACK.test(hostname))) {
      return refused('is missing, and they would come in plaintext; add a ServiceEntry, or use an https: URI');
    }
    this.warnings.add(`the cluster ${quote(name)} is missing, so the keys of ${quote(issuer)} come from their URI`);
    return direct;
  }

  /** Whether EDS has shown that a sidecar would call every endpoint of this cluster in plaintext. */
  #takesPlaintext(name: string): boolean {
    return this.upstreams.some(
      ({ host, port, subset, plaintextEndpoints }) =>
        plaintextEndpoints === 'all' && name === `outbound|${port}|${subset}|${host}`,
    );
  }
}

/** A key set cannot be empty, so this one holds a key whose private half is thrown away. */
function noKeys(): JwtKeys {
  if (!keysThatVerifyNothing) {
    const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ format: 'jwk' });
    keysThatVerifyNothing = { kind: 'inline', jwks: JSON.stringify({ keys: [key] }) };
  }
  return keysThatVerifyNothing;
}
