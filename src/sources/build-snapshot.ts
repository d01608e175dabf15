import type { AuthenticationSettings, MtlsMode } from '../rules/authentication.js';
import type { Chain, PeerMatch, SecuritySnapshot } from './snapshot.js';

/** What Istio does when no PeerAuthentication says otherwise. */
const DEFAULT_SETTINGS: AuthenticationSettings = { mtls: 'PERMISSIVE', portMtls: [] };

/** The snapshot for one workload's compiled policies. */
export function buildSnapshot(bytecode: Uint8Array, settings = DEFAULT_SETTINGS): SecuritySnapshot {
  return { chains: chainsFor(settings), programs: [{ bytecode, jwt: settings.jwt }], upstreams: [] };
}

/** A chain for TLS and one for plaintext, for each port that has a mode of its own and for all the rest. */
function chainsFor({ mtls, portMtls, trustDomains }: AuthenticationSettings): Chain[] {
  const acceptedPeers = trustDomains?.map((domain): PeerMatch => ({ kind: 'prefix', text: `spiffe://${domain}/` }));
  const pair = (mode: MtlsMode, localPort?: number): Chain[] => [
    {
      match: { localPort, transport: 'tls' },
      serves: mode === 'DISABLE' ? 'close' : 'mtls',
      program: 0,
      acceptedPeers,
      acceptsFederated: true,
    },
    { match: { localPort, transport: 'raw' }, serves: mode === 'STRICT' ? 'close' : 'plaintext', program: 0 },
  ];
  return [...pair(mtls), ...portMtls.flatMap(({ port, mode }) => pair(mode, port))];
}
