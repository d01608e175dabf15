// A Ward whose policy and identity a test sets directly, and servers behind it that record what reaches them.
import { X509Certificate } from 'node:crypto';
import { callerOf, compile, Ward } from 'meshward';
import { readAuthentication } from '#dist/bytecode/program';
import { buildSnapshot } from '#dist/sources/build-snapshot';
import { ECHO } from './callers.mjs';
import { authority, certificatesIn } from './pki.mjs';
import { authorizationPolicy, resource, textOf } from './policies.mjs';

export const WORKLOAD = { namespace: 'shop', labels: { app: 'orders' } };
export const idOf = (name, domain = 'cluster.local') => `spiffe://${domain}/ns/shop/sa/${name}`;

export const mesh = authority();
export const front = mesh.issue(idOf('front'));
export const stranger = mesh.issue(idOf('stranger'));

export const mtlsMode = (mode, metadata) => resource('PeerAuthentication', { mtls: { mode } }, metadata);
export const allow = (...rules) => authorizationPolicy({ rules }, { name: 'allow' });
export const deny = (...rules) => authorizationPolicy({ action: 'DENY', rules }, { name: 'deny' });
export const paths = (...list) => ({ to: [{ operation: { paths: list } }] });
export const from = (name) => ({ from: [{ source: { principals: [idOf(name).replace('spiffe://', '')] } }] });
export const when = (key, ...values) => ({ when: [{ key, values }] });
export const WITH_TOKEN = { from: [{ source: { requestPrincipals: ['*'] } }] };
export const jwtRule = ({ issuer, jwks, jwksUri }, more) =>
  resource('RequestAuthentication', { jwtRules: [{ issuer, ...(jwksUri ? { jwksUri } : { jwks }), ...more }] });

export function snapshotOf(documents, workload = WORKLOAD) {
  const bytecode = compile(textOf(documents), { ...workload, onWarning() {} });
  return buildSnapshot(bytecode, readAuthentication(bytecode));
}

export function identityOf({ spiffeId, cert, key, roots }) {
  const bundles = [{ trustDomain: undefined, x509Roots: certificatesIn(roots), jwtKeys: [] }];
  const notAfter = new Date(new X509Certificate(cert).validTo);
  return { spiffeId, certificateChain: cert, privateKey: key, notAfter, bundles };
}

/** A source of any kind. It gives `first`, if there is one, and then whatever is `set`. */
export function manualSource(first, convert = (value) => value) {
  let subscriber;
  const source = {
    description: 'a source that the test sets',
    closed: false,
    set: (value) => subscriber.update(value && convert(value)),
    fail: (error) => subscriber.error(error),
    recover: () => subscriber.recovered(),
    watch(...args) {
      subscriber = args.at(-1);
      if (first) queueMicrotask(() => source.set(first));
      return { close: async () => void Object.assign(source, { closed: true }) };
    },
  };
  return source;
}

/** `heard` keeps the events that say that something is wrong. */
export async function startWard(t, policies, { svid = mesh.issue(idOf('orders')), on, ...options } = {}) {
  const policy = manualSource(policies, (documents) =>
    documents.chains ? documents : snapshotOf(documents, options.workload),
  );
  const identity = manualSource(svid, identityOf);
  const heard = { fault: [], warning: [], connectionRefused: [] };
  const keep = Object.entries(heard).map(([name, list]) => [name, (event) => list.push(event)]);
  const listeners = { ...Object.fromEntries(keep), ...on };
  const ward = await Ward.start({ workload: WORKLOAD, policy, identity, on: listeners, ...options });
  t.after(() => ward.close({ graceMs: 0 }));
  return { ward, policy, identity, heard };
}

/** Answers with what the handler saw, as JSON. `reached` has each URL. */
export async function serveHttp(ward, options) {
  const reached = [];
  const server = ward.httpServer(async (request, response) => {
    const { url, headers, rawHeaders } = request;
    reached.push(url);
    const body = Buffer.concat(await request.toArray().catch(() => [])).toString();
    response.end(JSON.stringify({ url, headers, rawHeaders, body, caller: callerOf(request) }));
  }, options);
  return { server, reached, port: await ward.listen(server, '127.0.0.1:0') };
}

/** Serves `ECHO`. `reached` has each call that a handler got. */
export async function serveGrpc(ward, options) {
  const reached = [];
  const seen = (call) => ({ caller: callerOf(call), metadata: call.metadata.getMap() });
  const handlers = {
    unary: (call, done) => done(null, seen(call)),
    upload: (call, done) => call.resume().on('end', () => done(null, seen(call))),
    download: (call) => call.write(seen(call), () => call.end()),
    chat: (call) => call.on('data', () => call.write(seen(call))).on('end', () => call.end()),
  };
  const server = ward.grpcServer(options);
  for (const [name, handler] of Object.entries(handlers)) {
    const recorded = (call, done) => {
      reached.push(call);
      handler(call, done);
    };
    server.addService({ [name]: ECHO[name] }, { [name]: recorded });
  }
  return { server, reached, port: await ward.listen(server, '127.0.0.1:0') };
}
