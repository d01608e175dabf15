import { type ChannelOptions, checkServerOptions } from '../network/grpc-channel.js';
import { istiodChannel } from '../network/istiod.js';
import type { KeyType } from '../pki/keys.js';
import type { CitadelOptions } from './citadel.js';
import { REPLY_TIMEOUT_MS } from './grpc-calls.js';
import { ISTIO_POD } from './istio-pod.js';
import { AGENT_LIFETIME_SECONDS } from './request-terms.js';
import { podRevocationFile, type RevocationFile } from './revocation-file.js';

const UNIT_SECONDS: Readonly<Record<string, number>> = { h: 3600, m: 60, s: 1 };

export interface CitadelSettings {
  readonly channel: ChannelOptions;
  readonly keyType: KeyType;
  /** Absent to leave it to the CA. */
  readonly lifetimeSeconds: number | undefined;
  readonly certSigner: string | undefined;
  /** For the first request. */
  readonly replyTimeoutMs: number;
  readonly revocationFile: RevocationFile | undefined;
  readonly env: NodeJS.ProcessEnv;
}

/** Completes the options from the environment variables that istio-agent reads. */
export function citadelSettings(options: CitadelOptions, env: NodeJS.ProcessEnv): CitadelSettings {
  const { keyType = 'rsa', lifetimeSeconds, clusterId, certSigner: givenSigner, crl, ...server } = options;
  const certSigner = givenSigner ?? (env.ISTIO_META_CERT_SIGNER || undefined);
  if (server.address === undefined) {
    server.address = env.CA_ADDR || undefined;
    if (!server.insecure) server.serverName ??= env.ISTIOD_SAN || undefined;
  }
  checkServerOptions(server);
  const channel = istiodChannel(server, clusterId ? { ISTIO_META_CLUSTER_ID: clusterId } : env);
  // ISTIOD_SAN names istiod, and CA_ADDR can be another server, which has a name of its own.
  const acceptsAddressName = channel.address === env.CA_ADDR && options.serverName === undefined;
  return {
    channel: { ...channel, acceptsAddressName },
    keyType,
    // A Kubernetes signer that is asked for no lifetime gives a year.
    lifetimeSeconds: lifetimeSeconds ?? secondsOf(env.SECRET_TTL) ?? (certSigner ? AGENT_LIFETIME_SECONDS : undefined),
    certSigner,
    replyTimeoutMs: REPLY_TIMEOUT_MS,
    revocationFile: crl ? { path: crl } : podRevocationFile({ isIstioPod: channel.roots === ISTIO_POD.roots }),
    env,
  };
}

/** A duration as Go writes it, such as `1h30m0s`. Like istio-agent, ignore anything else: the name is a common one. */
function secondsOf(text = ''): number | undefined {
  if (!/^(?:\d{1,9}(?:\.\d{1,9})?[hms]){1,3}$/.test(text)) return undefined;
  const parts = [...text.matchAll(/([\d.]+)(\w)/g)].map(
    ([, count, unit = '']) => Number(count) * (UNIT_SECONDS[unit] ?? 0),
  );
  return Math.floor(parts.reduce((sum, part) => sum + part)) || undefined;
}
