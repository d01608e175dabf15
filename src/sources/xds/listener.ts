import { cidrRange } from '../../policy/envoy/matchers.js';
import { Field } from '../../policy/field.js';
import { quote } from '../../policy/nearest.js';
import type { IpRange } from '../../rules/tree.js';
import type { Chain, ChainMatch } from '../snapshot.js';
import { forwardClientCertOf } from './connection-manager.js';
import { BLACK_HOLE, CONNECTION_MANAGER, securityFilters, TCP_PROXY, TLS_INSPECTOR, typeOf } from './filter-types.js';
import type { ConnectionManager, Filter, FilterChain, FilterChainMatch, Listener } from './messages.js';
import type { ProgramTable } from './programs.js';
import { refuse, refuseFields, within } from './refuse.js';
import { acceptedPeersOf, minTlsVersionOf, tlsContextOf } from './tls.js';

const TRANSPORTS: Readonly<Record<string, ChainMatch['transport']>> = { tls: 'tls', raw_buffer: 'raw' };
const PEER_TYPES: Readonly<Record<string, ChainMatch['peerType']>> = {
  SAME_IP_OR_LOOPBACK: 'local',
  EXTERNAL: 'external',
};

/** A listener's chains, with their programs added to the table. */
export function chainsOf(listener: Listener, programs: ProgramTable): Chain[] {
  const { filterChains = [], defaultFilterChain, listenerFilters = [] } = listener;
  refuseFields(listener, ['apiListener', 'filterChainMatcher', 'fcdsConfig']);
  securityFilters(listenerFilters, 'listener', programs.context);
  if (filterChains.length === 0 && !defaultFilterChain) refuse('has no filter chain');

  const seen = new Set<string>();
  const chains = filterChains.map((chain, place) =>
    within(`chain ${chain.name ? quote(chain.name) : place}`, () => {
      const match = matchOf(chain.filterChainMatch ?? {});
      const key = JSON.stringify(match);
      if (seen.has(key)) refuse('an earlier chain has the same match');
      seen.add(key);
      return chainOf(chain, match, programs);
    }),
  );
  // Without the inspector every connection counts as `raw_buffer`, which is all that gRPC's servers know.
  const tellsTlsApart =
    listenerFilters.some((filter) => typeOf(filter) === TLS_INSPECTOR) ||
    chains.some(({ match }) => match.transport === 'tls');
  for (const chain of tellsTlsApart ? [] : chains.filter(({ match }) => match.transport === 'raw')) {
    chains.push({ ...chain, match: { ...chain.match, transport: 'tls' } });
  }
  if (defaultFilterChain) {
    chains.push(within('the default chain', () => chainOf(defaultFilterChain, { fallback: true }, programs)));
  }
  return chains;
}

function chainOf(chain: FilterChain, match: ChainMatch, programs: ProgramTable): Chain {
  refuseFields(chain, ['useProxyProto']);
  const { filters = [] } = chain;
  const last: Filter = filters.at(-1) ?? {};
  const ends = [CONNECTION_MANAGER, TCP_PROXY].includes(typeOf(last));
  const network = securityFilters(ends ? filters.slice(0, -1) : filters, 'network', programs.context);
  const tls = tlsContextOf(chain.transportSocket, 'DownstreamTlsContext');
  const isBlackHole = (last.typedConfig as { cluster?: string } | undefined)?.cluster === BLACK_HOLE;
  // Envoy would pass such TLS through to the application, which here has no TLS of its own.
  const passesTlsThrough = match.transport === 'tls' && !tls;
  if (!ends || isBlackHole || passesTlsThrough) return { match, serves: 'close', program: 0 };

  const tcpOnly = typeOf(last) === TCP_PROXY;
  const manager = tcpOnly ? undefined : (last.typedConfig as ConnectionManager);
  const program = programs.add(network, manager);
  const forwardClientCert = manager && forwardClientCertOf(manager, programs.context.omitsClientCertMode);
  const common = { match, program, tcpOnly, ...(forwardClientCert && { forwardClientCert }) };
  if (!tls) return { ...common, serves: 'plaintext' };

  refuseFields(tls, ['requireSni']);
  if (!tls.requireClientCertificate) {
    programs.context.warn({ message: 'a chain asks for TLS without a client certificate, and one is still required' });
  }
  for (const name of ['ecdhCurves', 'signatureAlgorithms'] as const) {
    if (tls.commonTlsContext?.tlsParams?.[name]) {
      programs.context.warn({ message: `${name} is not applied, so TLS follows Node's own settings` });
    }
  }
  return { ...common, serves: 'mtls', acceptedPeers: acceptedPeersOf(tls), minTlsVersion: minTlsVersionOf(tls) };
}

function matchOf(match: FilterChainMatch): ChainMatch {
  const ranges = (name: 'prefixRanges' | 'directSourcePrefixRanges' | 'sourcePrefixRanges'): IpRange[] | undefined =>
    match[name] && Field.of(match[name], name).list(cidrRange);
  const choice = <Value>(name: 'transportProtocol' | 'sourceType', values: Readonly<Record<string, Value>>) =>
    match[name] ? values[Field.of(match[name], name).oneOf(Object.keys(values))] : undefined;
  return {
    localPort: match.destinationPort,
    localIps: ranges('prefixRanges'),
    serverNames: match.serverNames?.map(serverName),
    transport: choice('transportProtocol', TRANSPORTS),
    protocols: match.applicationProtocols,
    directPeerIps: ranges('directSourcePrefixRanges'),
    peerType: choice('sourceType', { ...PEER_TYPES, ANY: undefined }),
    peerIps: ranges('sourcePrefixRanges'),
    peerPorts: match.sourcePorts,
  };
}

function serverName(name: string): string {
  if (name.includes('*') && !name.startsWith('*.')) refuse(`${quote(name)} is a partial wildcard`, 'serverNames');
  return name.toLowerCase();
}
