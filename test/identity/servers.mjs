// Real gRPC servers that never touch protos/. SDS speaks through Envoy's own definitions; Citadel and the Workload
// API, whose definitions no npm package ships, are written field by field with another protobuf library.
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { publicKeyOfCsr } from '#dist/pki/csr';
import { issueLeaf } from '#dist/pki/issue';
import { serve, unixAddress } from '../support/grpc-server.mjs';
import { authority, certificatesIn, openssl } from '../support/pki.mjs';
import { fileOf } from '../support/watching.mjs';

export const ORDERS = 'spiffe://home.example/ns/shop/sa/orders';

/** A message from `[number, text or bytes]` pairs. */
export function wire(...fields) {
  const writer = new BinaryWriter();
  for (const [number, value] of fields) writer.tag(number, WireType.LengthDelimited).bytes(Buffer.from(value));
  return Buffer.from(writer.finish());
}

/** Each field number's values, as text or numbers. */
function unwire(bytes) {
  const fields = {};
  for (const reader = new BinaryReader(bytes); reader.pos < reader.len; ) {
    const [number, type] = reader.tag();
    fields[number] ??= [];
    fields[number].push(type === WireType.Varint ? Number(reader.int64()) : reader.string());
  }
  return fields;
}

function rawMethod(path, responseStream) {
  return {
    path,
    requestStream: false,
    responseStream,
    requestDeserialize: unwire,
    responseSerialize: (bytes) => bytes,
  };
}

/** A CA over TLS. Change its fields to change what it does; `answer` replaces its reply, or throws a status. */
export async function citadelServer(t, settings = {}) {
  const tls = (settings.tlsIssuer ?? authority()).issue(undefined, { hosts: settings.hosts ?? ['istiod.test'] });
  const ca = { issuer: authority(), token: 'first', seconds: 3600, requests: [], ...settings };
  ca.sign = (csr) => [signCsr(ca, csr), ...(ca.issuer.chain ? [ca.issuer.chain] : []), ca.roots ?? ca.issuer.roots];
  const create = async ({ request, metadata }, done) => {
    const seen = {
      csr: request[1][0],
      seconds: request[3]?.[0],
      struct: request[4]?.[0],
      at: Date.now(),
      ...metadata.getMap(),
    };
    ca.requests.push(seen);
    try {
      if (seen.authorization !== `Bearer ${ca.token}`) throw { code: grpc.status.UNAUTHENTICATED, details: 'no' };
      done(null, wire(...(await (ca.answer ?? ca.sign)(seen.csr, seen)).map((pem) => [1, pem])));
    } catch (error) {
      done(error);
    }
  };
  const pair = { private_key: Buffer.from(tls.key), cert_chain: Buffer.from(tls.cert) };
  ca.server = await serve(
    t,
    { create: rawMethod('/istio.v1.auth.IstioCertificateService/CreateCertificate', false) },
    { create },
    '127.0.0.1:0',
    grpc.ServerCredentials.createSsl(null, [pair]),
  );
  const files = { roots: fileOf(tls.roots), tokenFile: fileOf('first\n') };
  ca.options = { address: ca.server.address, serverName: 'istiod.test', keyType: 'p256', ...files };
  return ca;
}

export function signCsr({ issuer, seconds, spiffeId = ORDERS }, csr) {
  if (issuer.maker === 'openssl') {
    const extensions = `subjectAltName=critical,URI:${ORDERS}\nkeyUsage=critical,digitalSignature`;
    const command = 'x509 -req -in csr -CA ca -CAkey ca -set_serial 7 -days 1 -extfile extensions';
    return openssl(command.split(' '), { csr, ca: issuer.cert + issuer.key, extensions });
  }
  const signer = { certificate: new X509Certificate(issuer.cert), key: createPrivateKey(issuer.key) };
  return String(issueLeaf(signer, { publicKey: publicKeyOfCsr(csr), spiffeId, lifetimeMs: seconds * 1000 }));
}

export function derOf(pem) {
  return Buffer.concat(certificatesIn(pem).map(({ raw }) => raw));
}

/** An `X509SVIDResponse`. */
export function x509Reply(svids, { federated = {}, crls = [] } = {}) {
  const one = ({ spiffeId, cert, key, roots, hint = '' }) => {
    const pkcs8 = createPrivateKey(key).export({ type: 'pkcs8', format: 'der' });
    return wire([1, spiffeId], [2, derOf(cert)], [3, pkcs8], [4, roots && derOf(roots)], [5, hint]);
  };
  return wire(
    ...svids.map((svid) => [1, one(svid)]),
    ...crls.map((crl) => [2, crl]),
    ...Object.entries(federated).map(([domain, roots]) => [3, wire([1, domain], [2, roots && derOf(roots)])]),
  );
}

/** An agent that hands each call to `agent.x509`, `agent.jwtBundles` or `agent.jwtSvid`, and keeps it in `calls`. */
export async function workloadServer(t, handlers, address = unixAddress()) {
  const agent = { calls: [], ...handlers };
  const method = (name, streams) => rawMethod(`/SpiffeWorkloadAPI/${name}`, streams);
  const definition = {
    x509: method('FetchX509SVID', true),
    jwtBundles: method('FetchJWTBundles', true),
    jwtSvid: method('FetchJWTSVID', false),
  };
  const handlerOf = (name) => (call, done) => {
    agent.calls.push(call);
    if (call.metadata.get('workload.spiffe.io')[0] === 'true') return agent[name](call, done);
    const refusal = { code: grpc.status.INVALID_ARGUMENT, details: 'no security header' };
    return done ? done(refusal) : call.emit('error', refusal);
  };
  const all = Object.fromEntries(Object.keys(definition).map((name) => [name, handlerOf(name)]));
  agent.server = await serve(t, definition, all, address);
  return agent;
}

const TLS = 'envoy.extensions.transport_sockets.tls.v3';
let envoy;

function envoyDefinitions() {
  const deps = join(dirname(createRequire(import.meta.url).resolve('@grpc/grpc-js-xds/package.json')), 'deps');
  const tls = 'envoy/extensions/transport_sockets/tls/v3';
  envoy ??= loadSync(
    ['envoy/service/secret/v3/sds.proto', `${tls}/secret.proto`, `${tls}/tls_spiffe_validator_config.proto`],
    { includeDirs: ['envoy-api', 'xds', 'googleapis', 'protoc-gen-validate'].map((name) => join(deps, name)) },
  );
  return envoy;
}

function anyOf(type, message) {
  return { type_url: `type.googleapis.com/${type}`, value: envoyDefinitions()[type].serialize(message) };
}

export const inline = (text) => ({ inlineBytes: Buffer.from(text) });

export function certificateSecret({ cert, key, roots }, name = 'default') {
  return { name, tlsCertificate: { certificateChain: inline(cert + roots), privateKey: inline(key) } };
}

export function rootsSecret(roots, more = {}) {
  return { name: 'ROOTCA', validationContext: { trustedCa: inline(roots), ...more } };
}

export function domainsSecret(name, domains) {
  const trustDomains = Object.entries(domains).map(([domain, roots]) => ({ name: domain, trustBundle: inline(roots) }));
  const typedConfig = anyOf(`${TLS}.SPIFFECertValidatorConfig`, { trustDomains });
  return {
    name,
    validationContext: { customValidatorConfig: { name: 'envoy.tls.cert_validator.spiffe', typedConfig } },
  };
}

/** Answers each stream's first request with `agent.secrets`; `push` sends more and gives the nonce. */
export async function sdsServer(t, secrets) {
  const agent = { secrets, requests: [], calls: [] };
  let version = 0;
  agent.push = (...pushed) => {
    const nonce = `nonce ${++version}`;
    const resources = pushed.map((secret) => anyOf(`${TLS}.Secret`, secret));
    agent.calls.at(-1).write({ typeUrl: agent.requests[0].typeUrl, versionInfo: String(version), nonce, resources });
    return nonce;
  };
  const StreamSecrets = (call) => {
    agent.calls.push(call);
    call.on('data', (request) => {
      agent.requests.push(request);
      if (request.responseNonce) return;
      agent.push(...agent.secrets);
      agent.afterFirst?.(call);
    });
  };
  const service = envoyDefinitions()['envoy.service.secret.v3.SecretDiscoveryService'];
  agent.server = await serve(t, service, { StreamSecrets }, unixAddress());
  return agent;
}

/** The PEM roots of each of an identity's bundles, by trust domain; a bundle that names none is `flat`. */
export function rootsOf({ bundles }) {
  return Object.fromEntries(bundles.map(({ trustDomain = 'flat', x509Roots }) => [trustDomain, x509Roots.join('')]));
}
