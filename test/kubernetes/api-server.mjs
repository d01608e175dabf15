// The part of Kubernetes's API that lists and watches Istio's resources, over HTTPS on loopback.
import { createServer } from 'node:https';
import { authority } from '../support/pki.mjs';
import { serve } from '../support/serve.mjs';

const KINDS = {
  authorizationpolicies: 'AuthorizationPolicy',
  peerauthentications: 'PeerAuthentication',
  requestauthentications: 'RequestAuthentication',
};
const ROUTE = /^(.*)\/apis\/security\.istio\.io\/(\w+)\/namespaces\/([\w-]+)\/(\w+)$/;

export const statusOf = (code, message) => ({ kind: 'Status', apiVersion: 'v1', status: 'Failure', code, message });
export const refuse = (response, code, message) =>
  response.writeHead(code).end(JSON.stringify(statusOf(code, message)));

export class ApiServer {
  ca = authority();
  /** It is accepted, as is any client certificate from `ca`. */
  token = 'first-token';
  apiVersion = 'v1';
  version = 1;
  /** Answers in the server's place if it returns something. */
  intercept = () => {};
  requests = [];
  watches = new Set();
  #objects = new Map();
  #history = [];

  static async start(t, objects = [], hosts = ['127.0.0.1']) {
    const api = new ApiServer();
    api.apply(...objects);
    api.server = createServer({ requestCert: true, rejectUnauthorized: false }, (...call) => api.#answer(...call));
    api.certify(api.ca, hosts);
    api.port = await serve(t, api.server);
    api.url = `https://127.0.0.1:${api.port}`;
    return api;
  }

  certify(ca, hosts = ['127.0.0.1']) {
    const { cert, key } = ca.issue(undefined, { hosts });
    this.server.setSecureContext({ cert, key, ca: ca.roots });
  }

  apply(...objects) {
    for (const object of objects) this.#record(this.#objects.has(keyOf(object)) ? 'MODIFIED' : 'ADDED', object);
  }

  delete(object) {
    this.#record('DELETED', object);
  }

  watchOf(kind, namespace) {
    return [...this.watches].find((watch) => watch.kind === kind && watch.namespace === namespace);
  }

  endWatches() {
    for (const { response } of this.watches) response.end();
    this.watches.clear();
  }

  #record(type, { metadata, ...rest }) {
    const object = { ...rest, metadata: { ...metadata, resourceVersion: String(++this.version) } };
    if (type === 'DELETED') this.#objects.delete(keyOf(object));
    else this.#objects.set(keyOf(object), object);
    this.#history.push({ type, object });
    for (const watch of this.watches) if (belongs(object, watch)) watch.send({ type, object });
  }

  #answer({ url, headers, socket }, response) {
    const { pathname, searchParams } = new URL(url, this.url);
    const [, prefix, apiVersion, namespace, plural] = ROUTE.exec(pathname) ?? [];
    const query = Object.fromEntries(searchParams);
    const request = { prefix, kind: KINDS[plural], namespace, query, headers, isWatch: query.watch === 'true' };
    this.requests.push(request);
    if (this.intercept(request, response)) return;
    if (!socket.authorized && headers.authorization !== `Bearer ${this.token}`) refuse(response, 401, 'Unauthorized');
    else if (apiVersion !== this.apiVersion || !request.kind) response.writeHead(404).end('404 page not found\n');
    else if (request.isWatch) this.#watch(request, response);
    else this.#list(request, response);
  }

  #list(request, response) {
    const [version, start] = (request.query.continue ?? `${this.version}+0`).split('+').map(Number);
    if (version !== this.version) return refuse(response, 410, 'the continue parameter is too old');
    const all = [...this.#objects.values()].filter((object) => belongs(object, request));
    const end = start + Number(request.query.limit);
    const metadata = { resourceVersion: String(version), continue: end < all.length ? `${version}+${end}` : '' };
    return response.end(JSON.stringify({ kind: `${request.kind}List`, metadata, items: all.slice(start, end) }));
  }

  #watch(request, response) {
    const watch = { ...request, response, send: (event) => response.write(`${JSON.stringify(event)}\n`) };
    this.watches.add(watch);
    response.on('close', () => this.watches.delete(watch)).flushHeaders();
    for (const event of this.#history) {
      const isNew = Number(event.object.metadata.resourceVersion) > Number(request.query.resourceVersion);
      if (isNew && belongs(event.object, watch)) watch.send(event);
    }
  }
}

function keyOf({ kind, metadata }) {
  return `${kind} ${metadata.namespace}/${metadata.name}`;
}

function belongs({ kind, metadata }, collection) {
  return kind === collection.kind && metadata.namespace === collection.namespace;
}
