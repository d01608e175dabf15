import { PolicyError } from '../../errors.js';
import { quote } from '../../policy/nearest.js';
import { MessageDecoder, resourceName } from '../../xds/proto-json.js';
import type { Job } from '../job.js';
import type { Upstream } from '../snapshot.js';
import { OUTBOUND, sharedTlsOf, socketsOf } from './cluster.js';
import { digest } from './digest.js';
import { CLUSTER, type Cluster } from './messages.js';
import { within } from './refuse.js';
import { acceptedPeersOf } from './tls.js';

type Transport = Pick<Upstream, 'mtls' | 'sni' | 'acceptedPeers'>;

export interface Upstreams {
  readonly upstreams: readonly Upstream[];
  readonly digest: string;
}

/** No SPIFFE ID is empty, so no server passes. */
const UNREACHABLE: Transport = { mtls: 'always', acceptedPeers: [{ kind: 'exact', text: '' }] };

/** Turns a CDS response into upstreams. */
export const job: Job<readonly Uint8Array[], Upstreams> = {
  file: __filename,
  run(resources, warn) {
    const decoder = new MessageDecoder();
    const upstreams: Upstream[] = [];
    const unsupported: string[] = [];
    for (const bytes of resources) {
      const [name, port, subset = '', host] = OUTBOUND.exec(resourceName(bytes)) ?? [];
      if (!name || !host) continue;
      const place = `cluster ${quote(name)}`;
      const cluster: Cluster = within(place, () => decoder.decode(CLUSTER, bytes));
      let transport = UNREACHABLE;
      try {
        transport = within(place, () => transportOf(cluster));
      } catch (error) {
        // One team's TLS to an outside service must not hold back the rest of the mesh.
        if (!(error instanceof PolicyError)) throw error;
        unsupported.push(error.message);
      }
      upstreams.push({ host, port: Number(port), subset, ...transport });
    }
    if (unsupported.length > 0) {
      warn({ message: `calls to ${unsupported.length} of the clusters will fail; the first: ${unsupported[0]}` });
    }
    return { upstreams, digest: digest(upstreams.map((upstream) => JSON.stringify(upstream)).sort()) };
  },
};

function transportOf(cluster: Cluster): Transport {
  const { tls, isOptional } = sharedTlsOf(socketsOf(cluster));
  if (!tls) return { mtls: 'never', acceptedPeers: [] };
  return { mtls: isOptional ? 'auto' : 'always', sni: tls.sni, acceptedPeers: acceptedPeersOf(tls) };
}
