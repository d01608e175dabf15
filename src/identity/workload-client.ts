import { status } from '@grpc/grpc-js';
import { MeshwardError, printable } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import type { ChannelOptions } from '../network/grpc-channel.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { parseDomainRoots, parseSpiffeBundle } from '../spiffe/bundle-format.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { parseCertificates, parsePrivateKey } from '../spiffe/pem.js';
import { parseRevocationLists } from '../spiffe/revocation-list.js';
import { parseTrustDomain, SpiffeId } from '../spiffe/spiffe-id.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import { startTask } from '../watch/subscription-task.js';
import { encodeMessage } from '../xds/proto-json.js';
import { type GrpcCall, GrpcCallError, repliesTo, replyTo } from './grpc-calls.js';
import type { Identity } from './identity-source.js';
import { onlyChanges } from './only-changes.js';
import { identityOf } from './own-svid.js';
import { withRevocations } from './revocation-file.js';

/** After these, the standard has a client give up. */
const FINAL_STATUSES: unknown[] = [status.INVALID_ARGUMENT, status.UNIMPLEMENTED];
/** A stream that lasted this long was sound, so the next may start at once. */
const SOUND_AFTER_MS = 30_000;

interface Choice {
  readonly spiffeId?: string | undefined;
  readonly hint?: string | undefined;
}

interface X509Svid extends Choice {
  readonly x509Svid: Uint8Array;
  readonly x509SvidKey: Uint8Array;
  readonly bundle: Uint8Array;
}

interface X509Reply {
  readonly svids: readonly X509Svid[];
  readonly crl: readonly Uint8Array[];
  readonly federatedBundles: Readonly<Record<string, Uint8Array>>;
}

interface Stream<Reply, Value> {
  readonly method: string;
  readonly replyType: string;
  /** What is left when the agent takes everything back. */
  readonly withdrawn: Value;
  read(reply: Reply): Value;
}

/** The agent no longer gives us what we asked for. */
class Withdrawal extends MeshwardError {}

export class WorkloadClient {
  readonly #channel: ChannelOptions;

  constructor(
    address: string,
    private readonly choice: Choice,
  ) {
    this.#channel = { address, insecure: true, metadata: { 'workload.spiffe.io': 'true' } };
  }

  watchIdentity(subscriber: Subscriber<Identity | undefined>): Subscription {
    const read = (reply: X509Reply) => identityFrom(this.#choose(reply.svids), reply);
    return this.#watch(
      { method: 'FetchX509SVID', replyType: 'X509SVIDResponse', withdrawn: undefined, read },
      subscriber,
    );
  }

  watchJwtBundles(subscriber: Subscriber<readonly TrustBundle[]>): Subscription {
    const stream = { method: 'FetchJWTBundles', replyType: 'JWTBundlesResponse', withdrawn: [], read: jwtBundlesFrom };
    return this.#watch(stream, subscriber);
  }

  async fetchJwtSvid(audience: readonly string[]): Promise<string> {
    const request = encodeMessage('JWTSVIDRequest', { audience, spiffeId: this.choice.spiffeId ?? '' });
    const call = this.#call('FetchJWTSVID', 'JWTSVIDResponse', request);
    const { svid } = this.#choose((await replyTo<{ svids: (Choice & { svid: string })[] }>(call)).svids);
    if (!svid) throw invalidSvid('the Workload API sent an empty JWT-SVID');
    return svid;
  }

  #call(method: string, replyType: string, request: Uint8Array = Buffer.of()): GrpcCall {
    return { channel: this.#channel, method: `/SpiffeWorkloadAPI/${method}`, replyType, request };
  }

  #choose<Svid extends Choice>(svids: readonly Svid[]): Svid {
    if (svids.length === 0) throw invalidSvid('the Workload API sent a reply without an SVID');
    const { spiffeId, hint } = this.choice;
    const chosen = svids.find((svid) => (!spiffeId || svid.spiffeId === spiffeId) && (!hint || svid.hint === hint));
    if (chosen) return chosen;
    const wanted = [spiffeId, hint && `the hint "${hint}"`].filter(Boolean).join(' with ');
    throw new Withdrawal('ERR_SOURCE_UNAVAILABLE', printable(`the Workload API has no SVID for ${wanted}`));
  }

  #watch<Reply, Value>(stream: Stream<Reply, Value>, subscriber: Subscriber<Value>): Subscription {
    return startTask(onlyChanges(subscriber), async (task) => {
      // The agent is on this host and its certificates are short-lived, so we never stay away for long.
      const backoff = new Backoff(100, 5000);
      let isHeld = false;
      const fail = (error: unknown): void => {
        if (isHeld && (error instanceof Withdrawal || statusOf(error) === status.PERMISSION_DENIED)) {
          task.update(stream.withdrawn);
          isHeld = false;
        }
        task.report(error);
      };

      while (!task.signal.aborted) {
        const startedAt = performance.now();
        try {
          const call = { ...this.#call(stream.method, stream.replyType), signal: task.signal };
          for await (const reply of repliesTo<Reply>(call)) {
            try {
              task.update(stream.read(reply));
              isHeld = true;
            } catch (error) {
              fail(error);
            }
          }
          if (!isHeld) fail(new GrpcCallError(this.#channel.address, 'the server ended the stream'));
        } catch (error) {
          fail(error);
          if (FINAL_STATUSES.includes(statusOf(error))) return;
        }
        if (performance.now() - startedAt >= SOUND_AFTER_MS) backoff.reset();
        await task.pause(backoff.next());
      }
    });
  }
}

function statusOf(error: unknown): unknown {
  return error instanceof GrpcCallError ? error.status : undefined;
}

function identityFrom(svid: X509Svid, { crl, federatedBundles }: X509Reply): Identity {
  const own = identityOf(
    parseCertificates(svid.x509Svid, 'x509_svid'),
    parsePrivateKey(svid.x509SvidKey, 'x509_svid_key'),
    [],
  );
  if (own.spiffeId !== svid.spiffeId) {
    throw invalidSvid(printable(`the SVID sent as ${svid.spiffeId} is for ${own.spiffeId}`));
  }
  if (svid.bundle.length === 0) throw invalidSvid(`the SVID for ${own.spiffeId} came without a bundle`);
  const bundles = [
    parseDomainRoots(svid.bundle, SpiffeId.parse(own.spiffeId).trustDomain),
    ...sortedEntries(federatedBundles).map(([domain, roots]) => parseDomainRoots(roots, domain)),
  ];
  const lists = crl.flatMap((list) => parseRevocationLists(list, 'crl'));
  return { ...own, bundles: withRevocations(bundles, lists) };
}

function jwtBundlesFrom({ bundles }: { bundles: Readonly<Record<string, Uint8Array>> }): readonly TrustBundle[] {
  const entries = sortedEntries(bundles);
  if (entries.length === 0) throw new MeshwardError('ERR_BUNDLE_INVALID', 'the Workload API sent no JWT bundle');
  return entries.map(([domain, keys]) => ({
    ...parseSpiffeBundle(keys, `the JWT bundle of ${domain}`, parseTrustDomain(domain), 'jwt-svid').bundle,
    // The standard allows these bundles for JWT-SVIDs alone.
    x509Roots: [],
  }));
}

/** Go sends a map in another order each time. */
function sortedEntries<Value>(map: Readonly<Record<string, Value>>): [string, Value][] {
  return Object.entries(map).sort(([a], [b]) => (a < b ? -1 : 1));
}
