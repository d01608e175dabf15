import type { ServerOptions } from '../network/grpc-channel.js';
import type { IdentitySource } from './identity-source.js';
import { ISTIO_POD } from './istio-pod.js';
import { checkOptions, SERVER_OPTIONS, TEXT } from './options.js';

/** Options of {@link sds}. The default address is istio-agent's socket. */
export interface SdsOptions extends ServerOptions {
  /** The secret that holds our certificate and key. Default `default`; SPIRE also takes a SPIFFE ID. */
  readonly certificateName?: string | undefined;
  /** The secret that holds the roots. Default `ROOTCA`; SPIRE's `ALL` adds the federated bundles. */
  readonly rootsName?: string | undefined;
}

/** An identity from Envoy's Secret Discovery Service, as istio-agent and SPIRE serve it. */
export function sds(options: SdsOptions = {}): IdentitySource {
  checkOptions('sds', options, { ...SERVER_OPTIONS, certificateName: TEXT, rootsName: TEXT });
  const {
    certificateName = 'default',
    rootsName = 'ROOTCA',
    address = `unix://${ISTIO_POD.sdsSocket}`,
    ...server
  } = options;
  const { checkServerOptions }: typeof import('../network/grpc-channel.js') = require('../network/grpc-channel.js');
  const { watchSecrets }: typeof import('./sds-client.js') = require('./sds-client.js');
  checkServerOptions(options);
  return {
    description: `the secrets ${certificateName} and ${rootsName} from ${address}`,
    watch: (subscriber) => watchSecrets({ channel: { ...server, address }, certificateName, rootsName }, subscriber),
  };
}
