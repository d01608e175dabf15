// Envoy and a guarded server, each in front of the same handler. A side is `{ name, targetFor, notesOf }`.
import { createServer as createHttp2Server } from 'node:http2';
import { createServer } from 'node:net';
import { callerOf, compile } from 'meshward';
import { readAuthentication } from '#dist/bytecode/program';
import { ruleNamed } from '#dist/policy/rule-names';
import { buildSnapshot } from '#dist/sources/build-snapshot';
import { textOf } from '../../support/policies.mjs';
import { serve } from '../../support/serve.mjs';
import { idOf, manualSource, mesh, startWard } from '../../support/ward.mjs';
import { cluster, connectionManager, extension, serverTls, TLS_INSPECTOR } from './config.mjs';
import { loopback, startEnvoy } from './launch.mjs';

export const SERVER = mesh.issue(idOf('orders'));

const PROXY_PROTOCOL = extension('filters.listener.proxy_protocol.v3.ProxyProtocol');
const ENVOY_NOTES = {
  'x-details': '%RESPONSE_CODE_DETAILS%',
  'x-rbac': '%DYNAMIC_METADATA(envoy.filters.http.rbac)%',
  'x-audit': '%DYNAMIC_METADATA(envoy.common:access_log_hint)%',
};

/** Answers with the request as it arrived. */
function handler({ method, url, headers, rawHeaders }, response) {
  const seen = { method, path: url, host: headers[':authority'] ?? headers.host, rawHeaders };
  const body = Buffer.from(JSON.stringify(seen), 'latin1');
  response.writeHead(200, { 'x-handled': 'yes', 'content-length': body.length }).end(body);
}

/** One Envoy, with a PERMISSIVE listener for each `{ filters, networkFilters, pathNormalization }`. */
export async function envoySides(t, configs, clusters = []) {
  const response_headers_to_add = Object.entries(ENVOY_NOTES).map(([key, value]) => ({ header: { key, value } }));
  const listeners = configs.map(({ filters: httpFilters, networkFilters = [], pathNormalization }, place) => {
    const routeConfig = { response_headers_to_add };
    const manager = connectionManager({ to: 'handler', filters: httpFilters, pathNormalization, routeConfig });
    const filters = [...networkFilters, manager];
    return {
      name: `${place}`,
      address: loopback(),
      listener_filters: [PROXY_PROTOCOL, TLS_INSPECTOR],
      filter_chains: [
        { filter_chain_match: { transport_protocol: 'tls' }, transport_socket: serverTls(SERVER), filters },
        { filters },
      ],
    };
  });
  const application = cluster('handler', await serve(t, createHttp2Server(handler)));
  const envoy = await startEnvoy({ listeners, clusters: [application, ...clusters] });
  t.after(envoy.stop);
  return configs.map((_, place) => ({
    name: 'Envoy',
    targetFor: ({ ip, local }) => ({
      port: envoy.ports[place],
      preamble: `PROXY TCP4 ${ip} ${local.ip} 40112 ${local.port}\r\n`,
    }),
    notesOf: envoyNotes,
  }));
}

function envoyNotes(headers) {
  const denier = /^rbac_access_denied_matched_policy\[(.*)\]$/.exec(headers['x-details'])?.[1];
  const metadata = JSON.parse(headers['x-rbac'] ?? '{}');
  const ruleOf = (name) => (name && name !== 'none' ? nameOf(ruleNamed(name)) : undefined);
  const dryRuns = Object.entries(metadata).flatMap(([key, result]) => {
    const prefix = /^(.*dry_run.*)shadow_engine_result$/.exec(key)?.[1];
    return prefix ? `${result} by ${ruleOf(metadata[`${prefix}shadow_effective_policy_id`])}` : [];
  });
  return { deniedBy: ruleOf(denier), audited: headers['x-audit'] === 'true', dryRuns: dryRuns.sort() };
}

const nameOf = ({ policy, index }) => policy && `${policy}#${index}`;

/**
 * A guarded server for these policies. `options` are those of `compile`, `trustDomains` are further domains that the
 * test's root signs for, and the rest goes to the Ward.
 */
export async function ourSide(t, policies, { name = 'meshward', options, trustDomains = [], ...more } = {}) {
  const bytecode = compile(textOf(policies), { ...options, onWarning() {} });
  const notes = (decision) => ({ 'x-decision': encodeURIComponent(JSON.stringify(decision ?? {})) });
  const { ward, heard } = await startWard(t, buildSnapshot(bytecode, readAuthentication(bytecode)), {
    svid: SERVER,
    trust: manualSource(trustDomains.map(mesh.bundle)),
    trustedProxies: ['127.0.0.0/8'],
    handshakeTimeoutMs: 120_000,
    shapeRefusal: (_, { decision, readAs }) => ({ headers: notes({ ...decision, readAs }) }),
    ...more,
  });
  const server = ward.httpServer((request, response) => {
    response.setHeader('x-decision', notes(callerOf(request).decision)['x-decision']);
    handler(request, response);
  });

  // Two servers cannot share an address. Envoy is told the destination by the PROXY protocol, and ours by its socket.
  const ports = new Map();
  const portFor = (local) =>
    serve(
      t,
      createServer({ noDelay: true }, (socket) => {
        Object.defineProperties(socket, { localAddress: { value: local.ip }, localPort: { value: local.port } });
        server.emit('connection', socket);
      }),
    );
  return {
    name,
    heard,
    async targetFor({ local }) {
      const key = `${local.ip}:${local.port}`;
      if (!ports.has(key)) ports.set(key, portFor(local));
      return { port: await ports.get(key) };
    },
    notesOf: ourNotes,
  };
}

function ourNotes(headers) {
  const decision = JSON.parse(decodeURIComponent(headers['x-decision'] ?? '{}'));
  const ruleOf = ({ policy, rule }) => nameOf({ policy, index: rule });
  const dryRuns = (decision.dryRun ?? []).map((each) => `${each.allowed ? 'allowed' : 'denied'} by ${ruleOf(each)}`);
  return {
    deniedBy: decision.allowed === false && decision.reason !== 'provider-refused' ? ruleOf(decision) : undefined,
    audited: decision.audit !== undefined,
    dryRuns: dryRuns.sort(),
    ...(decision.readAs && { readAs: decision.readAs }),
  };
}
