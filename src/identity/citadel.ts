import type { ServerOptions } from '../network/grpc-channel.js';
import type { IdentitySource } from './identity-source.js';
import { checkOptions, oneOf, PATH, POSITIVE_INTEGER, SERVER_OPTIONS, TEXT } from './options.js';

/** Options of {@link citadel}. The defaults are those of a pod in an Istio mesh. */
export interface CitadelOptions extends ServerOptions {
  /** RSA of 2048 bits, the default, or ECDSA on P-256. Each certificate gets a new key. */
  readonly keyType?: 'rsa' | 'p256' | undefined;
  /** How long a certificate should live. By default the CA decides. */
  readonly lifetimeSeconds?: number | undefined;
  /** The name of our cluster in a mesh of several. */
  readonly clusterId?: string | undefined;
  /** The Kubernetes signer that istiod should pass the request to, when it uses an external CA. */
  readonly certSigner?: string | undefined;
  /** The path of revocation lists. By default Istio's, if the pod mounts it. */
  readonly crl?: string | undefined;
}

/** An identity from istiod's CA, or from one that speaks its protocol, renewed at half its life. */
export function citadel(options: CitadelOptions = {}): IdentitySource {
  return citadelIn(process.env, options);
}

/** @internal */
export function citadelIn(env: NodeJS.ProcessEnv, options: CitadelOptions): IdentitySource {
  checkOptions('citadel', options, {
    ...SERVER_OPTIONS,
    keyType: oneOf('rsa', 'p256'),
    lifetimeSeconds: POSITIVE_INTEGER,
    clusterId: TEXT,
    certSigner: TEXT,
    crl: PATH,
  });
  // Loaded here, so that a server that takes its identity from files loads neither gRPC nor protobuf.
  const { citadelSettings }: typeof import('./citadel-settings.js') = require('./citadel-settings.js');
  const { watchCitadel }: typeof import('./citadel-client.js') = require('./citadel-client.js');
  const settings = citadelSettings(options, env);
  return {
    description: `a certificate from ${settings.channel.address}`,
    watch: (subscriber) => watchCitadel(settings, subscriber),
  };
}
