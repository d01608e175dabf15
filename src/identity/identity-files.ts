import { printable } from '../errors.js';
import { parseBundles } from '../spiffe/bundle-format.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { parseCertificates, parsePrivateKey } from '../spiffe/pem.js';
import { parseTrustDomain } from '../spiffe/spiffe-id.js';
import { leadsTo } from '../spiffe/trust-store.js';
import { type WatchTiming, watchFiles } from '../watch/files.js';
import type { Identity, IdentitySource } from './identity-source.js';
import { checkOptions, PATH, required, TEXT, WATCH_TIMING } from './options.js';
import { identityOf } from './own-svid.js';
import { readSmallFile } from './read-file.js';
import { readRevocationFile, withRevocations } from './revocation-file.js';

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
  const { cert, key, roots, crl, settleMs, pollMs } = options;
  const trustDomain = options.trustDomain === undefined ? undefined : parseTrustDomain(options.trustDomain);

  const read = async (): Promise<Identity> =>
    identityOf(
      parseCertificates(await readSmallFile(cert), cert),
      parsePrivateKey(await readSmallFile(key), key),
      withRevocations(
        parseBundles(await readSmallFile(roots), roots, trustDomain),
        crl ? await readRevocationFile(crl) : [],
      ),
    );

  return {
    description: `a certificate in ${printable(cert)}`,
    watch(subscriber) {
      let last: Identity | undefined;
      const update = (next: Identity): void => {
        const x509Roots = next.bundles.flatMap((bundle) => bundle.x509Roots);
        const works = ({ certificateChain, notAfter }: Identity) =>
          notAfter.getTime() > Date.now() && leadsTo(certificateChain, x509Roots);
        // A chain that is cut off, or that comes before its root, must not displace one that works.
        // The roots apply all the same, so that removing one never waits.
        const chosen = last && !works(next) && works(last) ? { ...last, bundles: next.bundles } : next;
        subscriber.update(chosen);
        last = chosen;
        if (chosen !== next) throw invalidSvid(printable(`the chain in ${cert} leads to no root in ${roots}`));
      };
      const error = (fault: Error) => subscriber.error(fault);
      return watchFiles(
        { paths: [cert, key, roots, ...(crl ? [crl] : [])], read, settleMs, pollMs },
        { update, error },
      );
    },
  };
}
