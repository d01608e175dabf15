import type { KeyObject } from 'node:crypto';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { type ChannelOptions, checkServerOptions } from '../network/grpc-channel.js';
import { istiodChannel } from '../network/istiod.js';
import { createCsr } from '../pki/csr.js';
import { generateKey, type KeyType } from '../pki/keys.js';
import { parsePemBundle } from '../spiffe/bundle-format.js';
import { invalidSvid } from '../spiffe/certificate.js';
import { parseCertificates } from '../spiffe/pem.js';
import { leadsTo } from '../spiffe/trust-store.js';
import { Alarm } from '../watch/alarm.js';
import { watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import { startTask } from '../watch/subscription-task.js';
import { encodeMessage } from '../xds/proto-json.js';
import type { CitadelOptions } from './citadel.js';
import {
  CERTIFICATE_REQUEST,
  CERTIFICATE_RESPONSE,
  CREATE_CERTIFICATE_METHOD,
  parsePartnerBundles,
} from './citadel-protocol.js';
import { replyTo } from './grpc-calls.js';
import type { Identity } from './identity-source.js';
import { ISTIO_POD } from './istio-pod.js';
import { identityOf } from './own-svid.js';
import { readSmallFile } from './read-file.js';
import { RenewalSchedule } from './renewal-schedule.js';
import { podRevocationFile, type RevocationFile, RevocationGate } from './revocation-file.js';

/** New roots reach a whole fleet together, which must not ask for certificates together. */
const NEW_ROOTS_SPREAD_MS = 5000;

export interface CitadelSettings {
  readonly channel: ChannelOptions;
  readonly keyType: KeyType;
  readonly lifetimeSeconds: number;
  readonly revocationFile: RevocationFile | undefined;
}

export function citadelSettings(options: CitadelOptions, env: NodeJS.ProcessEnv): CitadelSettings {
  const { keyType = 'rsa', lifetimeSeconds = 0, clusterId, crl, ...server } = options;
  // The names under which istio-agent takes the same two settings.
  if (server.address === undefined) {
    server.address = env.CA_ADDR || undefined;
    if (!server.insecure) server.serverName ??= env.ISTIOD_SAN || undefined;
  }
  checkServerOptions(server);
  const channel = istiodChannel(server, clusterId ? { ISTIO_META_CLUSTER_ID: clusterId } : env);
  const podLists = podRevocationFile({ isIstioPod: channel.roots === ISTIO_POD.roots });
  return { channel, keyType, lifetimeSeconds, revocationFile: crl ? { path: crl } : podLists };
}

export function watchCitadel(settings: CitadelSettings, subscriber: Subscriber<Identity>): Subscription {
  return startTask(subscriber, async ({ signal, update, report }) => {
    const gate = new RevocationGate({ update, error: report });
    const alarm = new Alarm(signal);
    // Peers' roots come only with a certificate. When the CA's own change, the peers' are about to.
    const rootsWatch = onChange(settings.channel.roots, () => alarm.ringWithin(Math.random() * NEW_ROOTS_SPREAD_MS));
    const schedule = new RenewalSchedule();
    let held: Identity | undefined;
    let key: KeyObject | undefined;

    while (!signal.aborted) {
      try {
        // One key serves all the tries for a certificate: an outage should not cost an RSA key each time.
        key ??= await generateKey(settings.keyType);
        const next = await requestCertificate(settings, key, signal);
        gate.update(next, settings.revocationFile);
        [held, key] = [next, undefined];
        alarm.ringWithin(schedule.afterSuccess(timeLeft(held)));
      } catch (error) {
        report(explained(error, settings.channel, held));
        alarm.ringWithin(schedule.afterFailure(held ? timeLeft(held) : 0));
      }
      await alarm.rung();
    }
    await Promise.all([gate.close(), rootsWatch?.close()]);
  });
}

async function requestCertificate(settings: CitadelSettings, key: KeyObject, signal: AbortSignal): Promise<Identity> {
  const { channel, lifetimeSeconds } = settings;
  const { certChain } = await replyTo<{ certChain: string[] }>({
    channel,
    method: CREATE_CERTIFICATE_METHOD,
    request: encodeMessage(CERTIFICATE_REQUEST, { csr: createCsr(key), validityDuration: String(lifetimeSeconds) }),
    replyType: CERTIFICATE_RESPONSE,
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

function timeLeft({ notAfter }: Identity): number {
  return notAfter.getTime() - Date.now();
}

/** Adds what istiod's bare refusals leave out, and how urgent the fault is. */
function explained(error: unknown, { token, tokenFile }: ChannelOptions, held: Identity | undefined): MeshwardError {
  const notes = [
    messageOf(error),
    !token && !tokenFile && 'no token was sent: set tokenFile or token',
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
