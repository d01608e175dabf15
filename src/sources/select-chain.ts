import type { MtlsMode } from '../rules/authentication.js';
import { parseIp, parseSocketIp, rangeContains } from '../rules/ip.js';
import type { ConnectionInfo } from '../rules/request.js';
import type { IpRange } from '../rules/tree.js';
import type { Chain, ChainMatch, SecuritySnapshot } from './snapshot.js';

/** What is known of a connection when its chain is chosen. The peer's identity plays no part. */
export interface ArrivingConnection extends ConnectionInfo {
  /** `tls` when its first bytes are a TLS handshake. */
  readonly transport: 'tls' | 'raw';
}

/** How well a chain fits in one respect. Higher is more specific. */
type Fit = (match: ChainMatch) => number;

const MISFIT = -1;
const UNSPECIFIC = 0;

/**
 * The chain that serves a connection, or `undefined` when it must be closed. As in Envoy, each step keeps only the
 * chains that fit most specifically, and no step is ever taken back.
 */
export function selectChain(snapshot: SecuritySnapshot, connection: ArrivingConnection): Chain | undefined {
  const { local, peer, transport, sni = '' } = connection;
  const localIp = parseSocketIp(local?.ip ?? '');
  const peerIp = parseSocketIp(peer?.ip ?? '');

  const ofListener = narrow(snapshot.chains, ({ listener }) => {
    if (!listener) return UNSPECIFIC;
    return listener.port === local?.port ? ipFit(listener.ip && [listener.ip], localIp) : MISFIT;
  });
  const beforeProtocols: Fit[] = [
    (match) => exactFit(match.localPort, local?.port),
    (match) => ipFit(match.localIps, localIp),
    (match) => nameFit(match.serverNames, sni.toLowerCase()),
    (match) => exactFit(match.transport, transport),
  ];
  const afterProtocols: Fit[] = [
    (match) => ipFit(match.directPeerIps, peerIp),
    (match) => exactFit(match.peerType, isLocal(peerIp, localIp) ? 'local' : 'external'),
    (match) => ipFit(match.peerIps, peerIp),
    ({ peerPorts }) => (peerPorts ? (peerPorts.includes(peer?.port ?? 0) ? 1 : MISFIT) : UNSPECIFIC),
  ];
  const choose = (chains: readonly Chain[]): Chain | undefined =>
    afterProtocols.reduce(narrow, preferHttp(beforeProtocols.reduce(narrow, chains)))[0];

  const chain =
    choose(ofListener.filter(({ match }) => !match.fallback)) ?? ofListener.find(({ match }) => match.fallback);
  // Plaintext cannot satisfy a chain that ends TLS, even one that names no transport.
  if (chain?.serves === 'close' || (chain?.serves === 'mtls' && transport === 'raw')) return undefined;
  return chain;
}

/** The TLS mode that the chains give a local address, or `undefined` when nothing is served there. */
export function mtlsModeAt(snapshot: SecuritySnapshot, local: ConnectionInfo['local']): MtlsMode | undefined {
  const mtls = selectChain(snapshot, { local, transport: 'tls' })?.serves === 'mtls';
  const plaintext = selectChain(snapshot, { local, transport: 'raw' }) !== undefined;
  if (mtls) return plaintext ? 'PERMISSIVE' : 'STRICT';
  return plaintext ? 'DISABLE' : undefined;
}

function narrow(chains: readonly Chain[], fit: Fit): readonly Chain[] {
  const fits = chains.map((chain) => fit(chain.match));
  const best = fits.reduce((a, b) => Math.max(a, b), UNSPECIFIC);
  return chains.filter((_, place) => fits[place] === best);
}

/** Stands in for Envoy's ALPN step: this server speaks HTTP, whatever the client offered. */
function preferHttp(chains: readonly Chain[]): readonly Chain[] {
  const serving = chains.filter((chain) => chain.serves !== 'close');
  const best = serving.find((chain) => !chain.tcpOnly) ?? serving[0] ?? chains[0];
  return chains.filter((chain) => chain.match.protocols?.join() === best?.match.protocols?.join());
}

function exactFit<Value>(wanted: Value | undefined, actual: Value | undefined): number {
  if (wanted === undefined) return UNSPECIFIC;
  return wanted === actual ? 1 : MISFIT;
}

function ipFit(ranges: readonly IpRange[] | undefined, address: readonly number[] | undefined): number {
  if (!ranges) return UNSPECIFIC;
  const holding = address ? ranges.filter((range) => rangeContains(range, address)) : [];
  return holding.reduce((best, range) => Math.max(best, range.prefixLength + 1), MISFIT);
}

/** An exact name beats every wildcard, and a longer wildcard beats a shorter. */
function nameFit(names: readonly string[] | undefined, sni: string): number {
  if (!names) return UNSPECIFIC;
  if (names.includes(sni)) return Number.POSITIVE_INFINITY;
  const holding = names.filter((name) => name[0] === '*' && sni.length >= name.length && sni.endsWith(name.slice(1)));
  return holding.reduce((best, name) => Math.max(best, name.length), MISFIT);
}

function isLocal(peerIp: readonly number[] | undefined, localIp: readonly number[] | undefined): boolean {
  const loopbacks = [parseIp('127.0.0.1'), parseIp('::1')];
  return peerIp !== undefined && [localIp, ...loopbacks].some((address) => address?.join() === peerIp.join());
}
