// Servers made of Node's and grpc-js's own parts, and one way to call them for each kind of client.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import * as grpc from '@grpc/grpc-js';
import { Clients } from '#dist/client/clients';
import { TrustStore } from '#dist/spiffe/trust-store';
import { authority, certificatesIn } from '../support/pki.mjs';
import { serve } from '../support/serve.mjs';

export const ORDERS = 'spiffe://cluster.local/ns/shop/sa/orders';
export const FRONT = 'spiffe://cluster.local/ns/shop/sa/front';
export const ca = authority();

/** What a ward holds: this SVID, and these bundles. */
export function holding(svid, bundles = [ca.bundle('cluster.local')]) {
  const notAfter = new Date(certificatesIn(svid.cert)[0].validTo);
  const identity = { spiffeId: svid.spiffeId, certificateChain: svid.cert, privateKey: svid.key, notAfter, bundles };
  return { identity, trust: new TrustStore(bundles, identity) };
}

/** Change `state` to change what the clients hold. */
export function clientsOf(t, overrides, handshakeTimeoutMs = 30_000) {
  const state = { ...holding(ca.issue(FRONT)), upstreams: [], ...overrides };
  const clients = new Clients(() => state, handshakeTimeoutMs);
  t.after(() => clients.close());
  return { clients, state };
}

/** Answers HTTP/1.1, HTTP/2 and gRPC with "ok", over mTLS. */
export async function startServer(t, { cert, key } = ca.issue(ORDERS)) {
  const offers = [];
  const ALPNCallback = ({ protocols }) => {
    offers.push(protocols);
    return protocols.at(-1);
  };
  const tls = { cert, key, ca: ca.roots, requestCert: true, rejectUnauthorized: true, ALPNCallback };
  return { offers, ...(await recording(t, http2.createSecureServer({ ...tls, allowHTTP1: true }))) };
}

export function startPlaintextServer(t, kind) {
  return recording(t, kind.endsWith('Agent') ? http.createServer() : http2.createServer());
}

async function recording(t, server) {
  const calls = [];
  const open = new Set();
  server.on('connection', (socket) => open.add(socket.on('close', () => open.delete(socket))));
  server.on('request', ({ socket, headers }, response) => {
    const { subjectaltname, serialNumber } = socket.getPeerCertificate?.() ?? {};
    calls.push({ peer: subjectaltname, serialNumber, sni: socket.servername, authorization: headers.authorization });
    if (headers['content-type'] !== 'application/grpc') return response.end('ok');
    response.addTrailers({ 'grpc-status': '0' });
    response.writeHead(200, { 'content-type': 'application/grpc' }).end('\0\0\0\0\x02ok');
  });
  return { calls, open, port: await serve(t, server) };
}

export function grpcCall(client) {
  return new Promise((resolve, reject) =>
    client.makeUnaryRequest('/shop.Orders/Get', Buffer.from, String, 'x', (error, reply) =>
      error ? reject(error) : resolve(reply),
    ),
  );
}

export function grpcClient(t, port, credentials, options) {
  const client = new grpc.Client(`127.0.0.1:${port}`, credentials, { 'grpc.enable_http_proxy': 0, ...options });
  t.after(() => client.close());
  return client;
}

export async function get(module, options) {
  const [response] = await once(module.get({ host: '127.0.0.1', ...options }), 'response');
  return text(response);
}

/** Each makes one call on a new connection, which it leaves open. */
export const CALLERS = {
  grpcCredentials: (t, clients, port, options) => grpcCall(grpcClient(t, port, clients.grpcCredentials(options))),
  httpsAgent: (_t, clients, port, options) => get(https, { port, agent: clients.httpsAgent(options) }),
  httpAgent: (_t, clients, port, options) => get(http, { port, agent: clients.httpAgent(options) }),
  http2Options: (_t, clients, port, options) =>
    new Promise((resolve, reject) => {
      const session = http2.connect(`http://127.0.0.1:${port}`, clients.http2Options(options)).on('error', reject);
      session.on('connect', () => text(session.request().on('error', reject)).then(resolve, reject));
    }),
};
