import type { PolicySource } from '../policy-source.js';
import type { XdsOptions } from './options.js';

export type { XdsOptions } from './options.js';

/**
 * Security config from istiod, or from any ADS server. With no options it uses what an Istio pod holds.
 * It asks for a sidecar's inbound listener, or for proxyless gRPC's listeners when there is a bootstrap file.
 */
export function xds(options: XdsOptions = {}): PolicySource {
  // Loaded here, so that a program without xDS does without protobuf.
  const { xdsSource } = require('./source.js') as typeof import('./source.js');
  return xdsSource(options, process.env);
}
