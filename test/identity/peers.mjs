import { once } from 'node:events';
import { get } from 'node:https';
import tls from 'node:tls';
import { keepPeerChains, takePeerChain } from '#dist/guard/peer-chain';
import { TrustStore } from '#dist/spiffe/trust-store';
import { presentedChain } from '#dist/spiffe/x509-svid';
import { certificatesIn } from '../support/pki.mjs';

/** The ID under which a holder of this identity, and these further bundles, lets an SVID in. Throws if it does not. */
export function admit(identity, { cert }, bundles = []) {
  const store = new TrustStore([...identity.bundles, ...bundles], identity);
  return String(store.verifyPeer(certificatesIn(cert), { role: 'client' }).id);
}

/** A real mutual handshake between two identities. Gives the ID that each saw, or rejects. */
export async function handshake(serverIdentity, clientIdentity) {
  const sideOf = (identity, role) => {
    const store = new TrustStore(identity.bundles, identity);
    return {
      options: { ...store.tlsOptions, cert: identity.certificateChain, key: identity.privateKey },
      peerOf: (chain) => String(store.verifyPeer(chain, { role }).id),
    };
  };
  const [serving, calling] = [sideOf(serverIdentity, 'client'), sideOf(clientIdentity, 'server')];
  const server = keepPeerChains(tls.createServer({ ...serving.options, requestCert: true })).listen(0, '127.0.0.1');
  server.on('tlsClientError', (error) => server.emit('error', error));
  await once(server, 'listening');
  const { address: host, port } = server.address();
  const client = tls.connect({ ...calling.options, host, port, checkServerIdentity() {} });
  try {
    return await Promise.all([
      once(client, 'secureConnect').then(() => calling.peerOf(presentedChain(client.getPeerCertificate(true)))),
      once(server, 'secureConnection').then(([socket]) =>
        serving.peerOf(takePeerChain(socket.on('error', () => {}).resume())),
      ),
    ]);
  } finally {
    client.on('error', () => {}).destroy();
    server.on('error', () => {}).close();
  }
}

/** Each call is on a connection of its own. */
export function httpStatus(port, options) {
  return new Promise((resolve) => {
    const request = get({ host: '127.0.0.1', port, headers: { connection: 'close' }, ...options });
    request.on('response', (response) => resolve(response.resume().statusCode)).on('error', resolve);
  });
}
