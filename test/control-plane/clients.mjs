import { X509Certificate } from 'node:crypto';
import { xds } from 'meshward';
import { CERTIFICATE_REQUEST, CERTIFICATE_RESPONSE, CREATE_CERTIFICATE_METHOD } from '#dist/identity/citadel-protocol';
import { replyTo } from '#dist/identity/grpc-calls';
import { createCsr } from '#dist/pki/csr';
import { generateKey } from '#dist/pki/keys';
import { ADS_METHOD, DiscoveryStream } from '#dist/xds/discovery-stream';
import { encodeMessage } from '#dist/xds/proto-json';
import { watching } from '../support/watching.mjs';

export const CSR = createCsr(await generateKey('p256'));

/** One call of the Citadel API. */
export async function askForCertificate(channel, request) {
  const { certChain } = await replyTo({
    channel,
    method: CREATE_CERTIFICATE_METHOD,
    request: encodeMessage(CERTIFICATE_REQUEST, { csr: CSR, ...request }),
    replyType: CERTIFICATE_RESPONSE,
  });
  return { chain: certChain.slice(0, -1), leaf: new X509Certificate(certChain[0]), roots: certChain.at(-1) };
}

/** The snapshots that `xds()` makes of what it is sent. */
export function followPolicy(t, client, workload = {}) {
  return watching(t, xds(client), { workload, certificate() {}, warn() {} });
}

/** Keeps every response, where `xds()` drops a repeat. `handle` may throw to NACK one. */
export function followListeners(t, channel, handle = () => {}) {
  const seen = { responses: [], errors: [] };
  const onError = (error) => seen.errors.push(error.message);
  const stream = new DiscoveryStream({ channel, method: ADS_METHOD, node: () => ({ id: 'test' }), onError });
  t.after(() => stream.close());
  stream.subscribe('envoy.config.listener.v3.Listener', 'all', ([listener]) => {
    seen.responses.push(listener);
    handle(listener);
  });
  return { ...seen, close: () => stream.close() };
}
