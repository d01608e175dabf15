import { isIP } from 'node:net';
import type { TokenSource } from '../network/token-source.js';
import { SpiffeId } from '../spiffe/spiffe-id.js';
import type { IdentitySource } from './identity-source.js';
import { checkOptions, invalidOption, TEXT, TEXTS } from './options.js';
import type { TrustSource } from './trust-source.js';

/** Options of {@link workloadApi}. */
export interface WorkloadApiOptions {
  /** `unix:///path` or `tcp://ip:port`. Defaults to `SPIFFE_ENDPOINT_SOCKET`. */
  readonly address?: string | undefined;
  /** Chooses among several identities. By default we take the first. */
  readonly spiffeId?: string | undefined;
  /** Chooses among several identities by the hint that the operator gave one. */
  readonly hint?: string | undefined;
}

/** An X.509 identity with its federated bundles, and the same agent's JWT-SVIDs. */
export interface WorkloadApi extends IdentitySource {
  /** Fetches a JWT-SVID for this audience each time it is asked. */
  jwtSvid(audience: string | readonly string[]): TokenSource;
  /** The keys that `verifyJwtSvid` needs, for our own trust domain and the federated ones. */
  readonly jwtBundles: TrustSource;
}

/** An identity from the SPIFFE Workload API, as SPIRE's agent serves it. */
export function workloadApi(options: WorkloadApiOptions = {}): WorkloadApi {
  checkOptions('workloadApi', options, { address: TEXT, spiffeId: TEXT, hint: TEXT });
  const { address = process.env.SPIFFE_ENDPOINT_SOCKET, spiffeId, hint } = options;
  if (!address) throw invalidOption('workloadApi needs an address, or SPIFFE_ENDPOINT_SOCKET in the environment');
  if (spiffeId !== undefined) SpiffeId.parse(spiffeId);
  const { WorkloadClient }: typeof import('./workload-client.js') = require('./workload-client.js');
  const client = new WorkloadClient(grpcTargetOf(address), { spiffeId, hint });
  return {
    description: `an X509-SVID from ${address}`,
    watch: (subscriber) => client.watchIdentity(subscriber),
    jwtSvid(audience) {
      const audiences = [audience].flat();
      if (audiences.length === 0 || !TEXTS.holds(audiences)) throw invalidOption('a JWT-SVID needs an audience');
      return { token: () => client.fetchJwtSvid(audiences) };
    },
    jwtBundles: {
      description: `JWT bundles from ${address}`,
      watch: (subscriber) => client.watchJwtBundles(subscriber),
    },
  };
}

/** The standard allows no host name, because the agent is known only by where it is. */
function grpcTargetOf(address: string): string {
  const path = /^unix:(?:\/\/)?(\/[^/?#][^?#]*)$/.exec(address)?.[1];
  if (path) return `unix://${path}`;
  const [, host = '', port] = /^tcp:\/\/([\d.]+|\[[\da-f:.]+\]):(\d{1,5})$/i.exec(address) ?? [];
  if (isIP(host.replace(/^\[|\]$/g, '')) && Number(port) <= 0xffff) return `${host}:${port}`;
  throw invalidOption(`the Workload API's address must be unix:///path or tcp://ip:port, not ${address}`);
}
