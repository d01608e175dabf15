import { messageOf, printable } from '../errors.js';
import type { RevocationList, TrustBundle } from '../spiffe/bundle.js';
import { parseBundles } from '../spiffe/bundle-format.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { parseCertificates, parsePrivateKey } from '../spiffe/pem.js';
import { parseTrustDomain } from '../spiffe/spiffe-id.js';
import { leadsTo } from '../spiffe/trust-store.js';
import { type WatchTiming, watchFiles } from '../watch/files.js';
import type { Subscriber } from '../watch/subscription.js';
import type { Identity, IdentitySource } from './identity-source.js';
import { digestOf } from './only-changes.js';
import { checkOptions, PATH, required, TEXT, WATCH_TIMING } from './options.js';
import { identityOf } from './own-svid.js';
import { readSmallFile } from './read-file.js';
import { podRevocationFile, type RevocationFile, readRevocationFile, withRevocations } from './revocation-file.js';
import { RevocationHistory } from './revocation-history.js';

/** Options of {@link identityFiles}. */
export interface IdentityFilesOptions extends WatchTiming {
  /** The path of the certificate chain, leaf first. */
  readonly cert: string;
  /** The path of its private key, unencrypted. */
  readonly key: string;
  /** The path of the roots: PEM, a SPIFFE bundle or a SPIFFE bundle map. */
  readonly roots: string;
  /** The path of revocation lists, PEM or DER. */
  readonly crl?: string | undefined;
  /** Makes the roots vouch for this trust domain alone, and not for its aliases or other accepted domains. */
  readonly trustDomain?: string | undefined;
}

type Reading = [
  own: PromiseSettledResult<Identity>,
  bundles: PromiseSettledResult<TrustBundle[]>,
  lists: PromiseSettledResult<RevocationList[]>,
];

/** An identity from files, read again whenever they change. */
export function identityFiles(options: IdentityFilesOptions): IdentitySource {
  const file = required(PATH);
  checkOptions('identityFiles', options, {
    cert: file,
    key: file,
    roots: file,
    crl: PATH,
    trustDomain: TEXT,
    ...WATCH_TIMING,
  });
  return filesSource(options, options.crl === undefined ? undefined : { path: options.crl });
}

/** @internal The files that an Istio pod offers. As with istio-agent, the mesh's revocation lists apply to them too. */
export function podIdentityFiles(files: Pick<IdentityFilesOptions, 'cert' | 'key' | 'roots'>): IdentitySource {
  return filesSource(files, podRevocationFile());
}

function filesSource(options: IdentityFilesOptions, crl: RevocationFile | undefined): IdentitySource {
  const { cert, key, roots, settleMs, pollMs } = options;
  const trustDomain = options.trustDomain === undefined ? undefined : parseTrustDomain(options.trustDomain);

  const read = (): Promise<Reading> =>
    Promise.allSettled([
      readOwnSvid(cert, key),
      readSmallFile(roots).then((bytes) => parseBundles(bytes, roots, trustDomain)),
      crl ? readRevocationFile(crl) : [],
    ]);
  const paths = [cert, key, roots, ...(crl ? [crl.path] : [])];
  return {
    description: `a certificate in ${printable(cert)}`,
    watch: (subscriber) =>
      watchFiles({ paths, read, settleMs, pollMs }, keepingLastGood({ ...options, crl: crl?.path }, subscriber)),
  };
}

async function readOwnSvid(cert: string, key: string): Promise<Identity> {
  const chain = parseCertificates(await readSmallFile(cert), cert);
  const privateKey = parsePrivateKey(await readSmallFile(key), key);
  try {
    return identityOf(chain, privateKey, []);
  } catch (cause) {
    throw invalidSvid(printable(`${cert}: ${messageOf(cause)}`), cause);
  }
}

/** Each part keeps its own last good value: a broken key must not hold up a revocation, nor a broken list a renewal. */
function keepingLastGood(files: IdentityFilesOptions, subscriber: Subscriber<Identity>): Subscriber<Reading> {
  let last: { own: Identity; bundles: readonly TrustBundle[]; lists: RevocationList[]; digest: string } | undefined;
  let wasFaulty = false;
  const [inRoots, inCrl] = [new RevocationHistory(), new RevocationHistory()];
  return {
    update(reading) {
      const faults: unknown[] = [];
      const attempt = <Value>(take: () => Value): Value | undefined => {
        try {
          return take();
        } catch (fault) {
          faults.push(fault);
          return undefined;
        }
      };
      let own = attempt(() => resultOf(reading[0])) ?? last?.own;
      const bundles = attempt(() => inRoots.updateFromBundles(resultOf(reading[1]))) ?? last?.bundles;
      const lists = attempt(() => inCrl.updateFromFile(resultOf(reading[2]), files.crl ?? '')) ?? last?.lists;
      if (!own || !bundles || !lists) throw faults[0];
      // A chain that is cut off, or that comes before its root, must not displace one that works.
      if (last && !works(own, bundles) && works(last.own, bundles)) {
        own = last.own;
        faults.push(invalidSvid(printable(`the chain in ${files.cert} leads to no root in ${files.roots}`)));
      }
      const identity = { ...own, bundles: withRevocations(bundles, lists) };
      const digest = digestOf(identity);
      // The same again is news only when it says that a fault is over.
      if (digest !== last?.digest || (wasFaulty && faults.length === 0)) subscriber.update(identity);
      last = { own, bundles, lists, digest };
      wasFaulty = faults.length > 0;
      if (wasFaulty) throw faults[0];
    },
    error(fault) {
      wasFaulty = true;
      subscriber.error(fault);
    },
  };
}

function resultOf<Value>(part: PromiseSettledResult<Value>): Value {
  if (part.status === 'rejected') throw part.reason;
  return part.value;
}

function works({ certificateChain, notAfter }: Identity, bundles: readonly TrustBundle[]): boolean {
  const roots = bundles.flatMap((bundle) => bundle.x509Roots);
  return notAfter.getTime() > Date.now() && leadsTo(certificateChain, roots);
}
