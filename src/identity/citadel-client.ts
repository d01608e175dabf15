import type { KeyObject, X509Certificate } from 'node:crypto';
import { MeshwardError, messageOf, printable } from '../errors.js';
import type { ChannelOptions } from '../network/grpc-channel.js';
import { createCsr } from '../pki/csr.js';
import { generateKey } from '../pki/keys.js';
import { parsePemBundle } from '../spiffe/bundle-format.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { parseCertificates } from '../spiffe/pem.js';
import { leadsTo } from '../spiffe/trust-store.js';
import { Alarm } from '../watch/alarm.js';
import { watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import { startTask } from '../watch/subscription-task.js';
import { encodeMessage } from '../xds/proto-json.js';
import {
  CERTIFICATE_REQUEST,
  CERTIFICATE_RESPONSE,
  CREATE_CERTIFICATE_METHOD,
  parsePartnerBundles,
} from './citadel-protocol.js';
import type { CitadelSettings } from './citadel-settings.js';
import { replyTo } from './grpc-calls.js';
import type { Identity, IdentityContext } from './identity-source.js';
import { identityOf } from './own-svid.js';
import { readSmallFile } from './read-file.js';
import { RenewalSchedule } from './renewal-schedule.js';
import { mayRefuseId, RequestTerms } from './request-terms.js';
import { candidateIds, type IdEvidence } from './requested-id.js';
import { RevocationGate } from './revocation-file.js';

/** New roots reach a whole fleet together, which must not ask for certificates together. */
const NEW_ROOTS_SPREAD_MS = 5000;

interface Attempt {
  readonly key: KeyObject;
  readonly terms: RequestTerms;
  readonly evidence: Omit<IdEvidence, 'token'>;
}

export function watchCitadel(
  settings: CitadelSettings,
  subscriber: Subscriber<Identity> & IdentityContext,
): Subscription {
  return startTask(subscriber, async ({ signal, update, report }) => {
    const gate = new RevocationGate({ update, error: report });
    const alarm = new Alarm(signal);
    // Peers' roots come only with a certificate. When the CA's own change, the peers' are about to.
    const rootsWatch = onChange(settings.channel.roots, () => alarm.ringWithin(Math.random() * NEW_ROOTS_SPREAD_MS));
    const schedule = new RenewalSchedule();
    const terms = new RequestTerms(settings.lifetimeSeconds, settings.replyTimeoutMs);
    let held: Identity | undefined;
    let key: KeyObject | undefined;

    while (!signal.aborted) {
      try {
        // One key serves all the tries for a certificate: an outage should not cost an RSA key each time.
        key ??= await generateKey(settings.keyType);
        const roots = await rootsIn(settings.channel.roots);
        const evidence = { roots, env: settings.env, heldId: held?.spiffeId, trustDomain: subscriber.trustDomain };
        const next = await requestCertificate(settings, { key, terms, evidence }, signal);
        terms.succeeded();
        gate.update(next, settings.revocationFile);
        [held, key] = [next, undefined];
        alarm.ringWithin(schedule.afterSuccess(timeLeft(held)));
      } catch (error) {
        terms.failed(error);
        report(explained(error, settings.channel, held, terms.spiffeId));
        alarm.ringWithin(schedule.afterFailure(held ? timeLeft(held) : 0));
      }
      await alarm.rung();
    }
    await Promise.all([gate.close(), rootsWatch?.close()]);
  });
}

async function requestCertificate(
  { channel, certSigner }: CitadelSettings,
  { key, terms, evidence }: Attempt,
  signal: AbortSignal,
): Promise<Identity> {
  const { certChain } = await replyTo<{ certChain: string[] }>({
    channel,
    method: CREATE_CERTIFICATE_METHOD,
    request: (token) =>
      encodeMessage(CERTIFICATE_REQUEST, {
        csr: createCsr(key, terms.chooseId(candidateIds({ ...evidence, token }))),
        validityDuration: String(terms.lifetimeSeconds),
        ...(certSigner && { metadata: { CertSigner: certSigner } }),
      }),
    replyType: CERTIFICATE_RESPONSE,
    replyTimeoutMs: terms.replyTimeoutMs,
    signal,
  });
  const what = `the reply of ${printable(channel.address)}`;
  const roots = certChain.pop();
  if (roots === undefined || certChain.length === 0) throw invalidSvid(`${what} must hold a certificate and its root`);
  const bundle = parsePemBundle(roots, `the last part of ${what}`);
  const identity = identityOf(parseCertificates(certChain.join('\n'), what), key, [
    bundle,
    ...parsePartnerBundles(roots, what),
  ]);
  if (!leadsTo(identity.certificateChain, bundle.x509Roots)) {
    throw invalidSvid(`the chain in ${what} leads to none of the roots that came with it`);
  }
  return identity;
}

/** A fault in the file shows when the channel reads it. */
async function rootsIn(path: string | undefined): Promise<readonly X509Certificate[]> {
  try {
    return path === undefined ? [] : parseCertificates(await readSmallFile(path), path);
  } catch {
    return [];
  }
}

function timeLeft({ notAfter }: Identity): number {
  return notAfter.getTime() - Date.now();
}

/** Adds what istiod's bare refusals leave out, and how urgent the fault is. */
function explained(
  error: unknown,
  { token, tokenFile }: ChannelOptions,
  held: Identity | undefined,
  askedFor: string | undefined,
): MeshwardError {
  const notes = [
    messageOf(error),
    !token && !tokenFile && 'no token was sent: set tokenFile or token',
    askedFor &&
      mayRefuseId(error) &&
      `we asked for ${askedFor}; if the mesh has another trust domain, set TRUST_DOMAIN`,
    held && `our certificate ${timeLeft(held) > 0 ? 'serves until' : 'expired at'} ${held.notAfter.toISOString()}`,
  ];
  const code = error instanceof MeshwardError ? error.code : 'ERR_SOURCE_UNAVAILABLE';
  return new MeshwardError(code, printable(notes.filter(Boolean).join('; ')), { cause: error });
}

/** Calls back when a file's content changes. A fault in it shows at the next request, which reads it too. */
function onChange(path: string | undefined, changed: () => void): Subscription | undefined {
  if (path === undefined) return undefined;
  let last: Buffer | undefined;
  const update = (content: Buffer): void => {
    if (last && !content.equals(last)) changed();
    last = content;
  };
  return watchFiles({ paths: [path], read: () => readSmallFile(path) }, { update, error() {} });
}
