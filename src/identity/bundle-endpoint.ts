import type { ConnectionOptions } from 'node:tls';
import { MeshwardError } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import { describeUrl, fetchBytes, parseHttpUrl } from '../network/http.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { type BundleDocument, parseBundles, parseSpiffeBundle } from '../spiffe/bundle-format.js';
import { MAX_INPUT_BYTES } from '../spiffe/pem.js';
import { parseTrustDomain, SpiffeId } from '../spiffe/spiffe-id.js';
import { TrustStore } from '../spiffe/trust-store.js';
import { presentedChain } from '../spiffe/x509-svid.js';
import { startTask } from '../watch/subscription-task.js';
import { onlyChanges } from './only-changes.js';
import { checkOptions, invalidOption, oneOf, PATH, POSITIVE_INTEGER, required, TEXT } from './options.js';
import { readSmallFile, webPkiOptions } from './read-file.js';
import type { TrustSource } from './trust-source.js';

const REFRESH_SECONDS = { usual: 300, least: 1, most: 86_400 };
const FETCH_LIMITS = { timeoutMs: 10_000, maxBytes: MAX_INPUT_BYTES, redirects: 3 };

/** Options of {@link bundleEndpoint}. */
export interface BundleEndpointOptions {
  /** Whose roots the endpoint serves. */
  readonly trustDomain: string;
  /** An `https` URL. */
  readonly url: string;
  /** How the server proves itself: by its host name, the default, or by an X509-SVID. */
  readonly profile?: 'https_web' | 'https_spiffe' | undefined;
  /** The server's SPIFFE ID, for `https_spiffe`. */
  readonly endpointId?: string | undefined;
  /**
   * The path of the roots that sign the server's certificate. `https_web` defaults to Node's public CAs.
   * `https_spiffe` needs it; for a server in `trustDomain` itself, each fetched bundle then takes its place.
   */
  readonly roots?: string | undefined;
  /** How often to fetch. By default as the bundle's hint says, or else every 5 minutes. */
  readonly refreshMs?: number | undefined;
}

/** Another trust domain's roots from its SPIFFE bundle endpoint. */
export function bundleEndpoint(options: BundleEndpointOptions): TrustSource {
  checkOptions('bundleEndpoint', options, {
    trustDomain: required(TEXT),
    url: required(TEXT),
    profile: oneOf('https_web', 'https_spiffe'),
    endpointId: TEXT,
    roots: PATH,
    refreshMs: POSITIVE_INTEGER,
  });
  const trustDomain = parseTrustDomain(options.trustDomain);
  const url = parseHttpUrl(options.url);
  if (url.protocol !== 'https:' || url.username || url.password) {
    throw invalidOption('bundleEndpoint: url must be https, without a user name or password');
  }
  const tlsOptionsAfter = profileOf(options);
  const what = `the bundle of ${trustDomain} from ${describeUrl(url)}`;

  /** The result's `sequence` is the highest yet seen. */
  const fetchAfter = async (last: BundleDocument | undefined, signal: AbortSignal): Promise<BundleDocument> => {
    const tls = await tlsOptionsAfter(last?.bundle);
    const next = parseSpiffeBundle(await fetchBytes(url, { ...FETCH_LIMITS, tls, signal }), what, trustDomain);
    if (next.sequence === undefined) return { ...next, sequence: last?.sequence };
    if (next.sequence >= (last?.sequence ?? -Infinity)) return next;
    // A stale copy would bring back a root that was withdrawn.
    throw new MeshwardError('ERR_BUNDLE_INVALID', `${what} has the sequence ${next.sequence}, below ${last?.sequence}`);
  };

  return {
    description: what,
    watch: (subscriber) =>
      startTask(onlyChanges(subscriber), async (task) => {
        const untilFirst = new Backoff();
        let last: BundleDocument | undefined;
        while (!task.signal.aborted) {
          try {
            const next = await fetchAfter(last, task.signal);
            task.update([next.bundle]);
            last = next;
          } catch (error) {
            task.report(error);
          }
          // With a bundle in hand, the standard has a failed poll wait its usual time too.
          await task.pause(last ? (options.refreshMs ?? refreshMsOf(last)) : untilFirst.next());
        }
      }),
  };
}

function refreshMsOf({ refreshHintSeconds }: BundleDocument): number {
  const { usual, least, most } = REFRESH_SECONDS;
  return 1000 * Math.min(Math.max(refreshHintSeconds || usual, least), most);
}

/** How to check the server, given the bundle that it last served. */
function profileOf(options: BundleEndpointOptions): (last: TrustBundle | undefined) => Promise<ConnectionOptions> {
  const { profile = 'https_web', endpointId, roots } = options;
  if (profile === 'https_web') {
    if (endpointId) throw invalidOption("bundleEndpoint: endpointId needs the profile 'https_spiffe'");
    return () => webPkiOptions(roots);
  }
  if (!endpointId || !roots) throw invalidOption("bundleEndpoint: 'https_spiffe' needs endpointId and roots");
  const { trustDomain } = SpiffeId.parse(endpointId);
  return async (last) => {
    const isSelfServing = last?.trustDomain === trustDomain;
    const store = new TrustStore(isSelfServing ? [last] : parseBundles(await readSmallFile(roots), roots, trustDomain));
    return {
      ...store.tlsOptions,
      rejectUnauthorized: true,
      checkServerIdentity(_host, certificate) {
        try {
          store.verifyPeer(presentedChain(certificate), { role: 'server', accepts: (id) => String(id) === endpointId });
          return undefined;
        } catch (error) {
          return error as Error;
        }
      },
    };
  };
}
