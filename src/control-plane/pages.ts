import type { IncomingMessage, RequestListener, ServerOptions } from 'node:http';
import { isIP } from 'node:net';
import { formatSpiffeBundle } from '../spiffe/bundle-format.js';
import type { Authority } from './ca/authority.js';

const REFRESH_HINT_SECONDS = 300;

export const HTTP_LIMITS: ServerOptions = {
  headersTimeout: 10_000,
  requestTimeout: 10_000,
  connectionsCheckingInterval: 5000,
};

/** The SPIFFE bundle of the mesh's trust domain, at every path. */
export function bundlePage(authority: Authority): RequestListener {
  return jsonPage(() => {
    const bundle = { x509Roots: authority.roots, jwtKeys: [] };
    return [
      200,
      formatSpiffeBundle({ bundle, sequence: authority.sequence, refreshHintSeconds: REFRESH_HINT_SECONDS }),
    ];
  });
}

/** On loopback it answers only to an address or `localhost`, or a web page could read it by DNS rebinding. */
export function statusPage(status: () => object): RequestListener {
  return jsonPage(({ url = '', headers, socket }) => {
    const host = (headers.host ?? '').replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
    const isLoopback = /^(::1$|(::ffff:)?127\.)/.test(socket.localAddress ?? '');
    if (isLoopback && host !== 'localhost' && !isIP(host)) return [403, '{"error": "ask by address, or as localhost"}'];
    if (!/^\/(status)?(\?|$)/.test(url)) return [404, '{"error": "the status is at /status"}'];
    return [200, JSON.stringify(status(), undefined, 2)];
  });
}

function jsonPage(answer: (request: IncomingMessage) => [status: number, json: string]): RequestListener {
  return (request, response) => {
    const reads = request.method === 'GET' || request.method === 'HEAD';
    const [status, json] = reads ? answer(request) : [405, '{"error": "only GET is served"}'];
    const headers = { 'content-type': 'application/json', 'x-content-type-options': 'nosniff', allow: 'GET, HEAD' };
    response.writeHead(status, headers).end(`${json}\n`);
  };
}
