// Envoy runs each filter that istiod wrote. Ours runs that filter too, and the policy that it was written from.
import assert from 'node:assert/strict';
import { createServer } from 'node:http2';
import { isIPv4 } from 'node:net';
import { test } from 'node:test';
import { loadAll } from 'js-yaml';
import { PAIRS, read, skip, WORKLOAD } from '../../support/golden.mjs';
import { lower, resource, textOf } from '../../support/policies.mjs';
import { requestsFor } from '../../support/requests.mjs';
import { serve } from '../../support/serve.mjs';
import { serveKeys } from '../../support/tokens.mjs';
import { mesh } from '../../support/ward.mjs';
import { assertAgreement, CALLER } from './compare.mjs';
import { cluster } from './config.mjs';
import { envoySides, ourSide } from './sides.mjs';
import { ANY_ISSUER, JWKS, tokenOf } from './tokens.mjs';

const PROVIDER_CLUSTER = 'outbound|9000||my-custom-ext-authz.foo.svc.cluster.local';
const DENIED = 'RBAC: access denied';
const MAX_CALLERS = 60;
/** Their rules hold of every call, or of none that can be made. */
const ONE_OUTCOME = /^(allow-empty-rule|allow-nil-rule|allow-path|audit-full-rule|deny-empty-rule)-out$/;

/**
 * Many values are placeholders that no call can carry, such as the principal `rule[0]-from[0]` or the peer `1.2.3.4`.
 * This gives the same rules with values that one can. It is applied to the input and the output alike.
 */
function respelled(text) {
  const respell = (line) =>
    line
      .replace(/\\?\[(\d)\\?\]/g, '$1')
      .replace(/rule\d-to\d-path/g, '/$&')
      .replace(/rule\d-to\d-method/g, (method) => method.toUpperCase())
      .replace(/(rule\d-from\d)-principal\d(?<!\/sa\/.*)/g, 'td/ns/$1-ns1/sa/$&')
      .replace(/(?<=principals: \["|exact: spiffe:\/\/)(deny|allow)\b/, '$1/sa/a')
      .replace(/\b(\d+)\.(\d+)(\.\d+\.\d+)\b/g, (_, a, b, rest) => `127.${(Number(a) + Number(b)) % 256}${rest}`);
  return text.replace(/^(?!.*policy\[).*$/gm, respell);
}

/** An ext_authz server for both of Envoy's protocols. It refuses with our message, as Envoy passes on the server's. */
function providerServer(answer) {
  const field = (tag, ...parts) => {
    const content = Buffer.concat(parts.map((part) => Buffer.from(part)));
    return Buffer.concat([Buffer.of((tag << 3) | 2, content.length), content]);
  };
  const checkResponse = () => (answer() ? field(1) : Buffer.concat([field(1, [8, 7]), field(2, field(3, DENIED))]));
  return createServer((request, response) => {
    request.resume();
    if (!request.url.endsWith('.Authorization/Check')) return response.writeHead(answer() ? 200 : 403).end(DENIED);
    const message = checkResponse();
    response.addTrailers({ 'grpc-status': '0' });
    response.writeHead(200, { 'content-type': 'application/grpc' });
    response.end(Buffer.concat([Buffer.of(0, 0, 0, 0, message.length), message]));
  });
}

const svids = new Map();
const onWire = (text) => Buffer.from(text).toString('latin1');
const orElse = (value, pattern) => (pattern.test(value ?? '') ? value : undefined);

/** The nearest real caller. A value that cannot be sent gives way to a plain one. */
function callerFor({ peer = {}, local = {}, sni }) {
  const id = orElse(peer.principal, /^spiffe:\/\/[a-z0-9._-]+(\/(?!\.\.?(\/|$))[\w.-]+)+$/);
  if (id && !svids.has(id)) svids.set(id, mesh.issue(id));
  return {
    svid: svids.get(id) ?? CALLER.svid,
    sni: orElse(sni, /^[\w.-]+$/),
    ip: orElse(peer.ip, /^127\.(?!255\.255\.255)/) ?? CALLER.ip,
    local: { ip: isIPv4(local.ip ?? '') ? local.ip : CALLER.local.ip, port: local.port || CALLER.local.port },
  };
}

/** Also leaves out the two forms that differ on purpose: a lower-case method, and a mapped forwarded address. */
function callFor({ method, host, path, headers = {}, claims, remoteIp }) {
  const fields = Object.entries(headers).flatMap(([name, values]) =>
    [values].flat().map((value) => [name, value.replace(/[^ -~\x80-\xff]/g, '').trim()]),
  );
  if (claims) fields.push(['authorization', `Bearer ${tokenOf(claims)}`]);
  if (remoteIp && !remoteIp.startsWith('::ffff:')) fields.push(['x-forwarded-for', remoteIp]);
  return {
    method: orElse(method, /^[A-Z\d_-]+$/),
    host: orElse(host, /^[\w.-]+(:\d+)?$/),
    path: orElse(path && onWire(path), /^\/[!-~\x80-\xff]*$/),
    headers: fields,
  };
}

/** The requests by caller. Each caller costs handshakes, so they are thinned out evenly. */
function visitsFor(requests) {
  const visits = new Map();
  const add = (caller, request) => {
    const key = JSON.stringify({ ...caller, svid: caller.svid?.spiffeId });
    if (!visits.has(key)) visits.set(key, { caller, calls: [] });
    visits.get(key).calls.push(callFor(request));
  };
  for (const request of requests) {
    add(callerFor(request), request);
    if (!request.peer?.principal && !request.sni) add({ ...callerFor(request), svid: undefined }, request);
  }
  const busiestFirst = [...visits.values()].sort((a, b) => b.calls.length - a.calls.length);
  const step = Math.ceil(visits.size / MAX_CALLERS);
  return busiestFirst.filter((_, at) => at < MAX_CALLERS / 4 || at % step === 0);
}

function formsOf({ input, outputs, mesh: settings, hasNoProvider }, jwksUri) {
  // With its own 2 ms, the provider would often be late and Envoy would fail open.
  const written = [read(`${input}-in`), outputs.map(read).join('\n---\n').replace('timeout: 0.002s', 'timeout: 60s')];
  const changed = written.map(respelled);
  return (changed[0] === written[0] ? [written] : [written, changed]).map(([policies, output]) => {
    const tokens = output.includes('jwt_authn');
    const issuer = resource('RequestAuthentication', { jwtRules: [{ jwksUri }] }, { namespace: 'foo' });
    return {
      policies: tokens ? `${policies}\n---\n${textOf(issuer)}` : policies,
      options: { ...WORKLOAD, ...settings },
      filters: [...(tokens ? [ANY_ISSUER] : []), ...loadAll(output)],
      hasNoProvider,
    };
  });
}

test("Istio's golden filters", { skip }, async (t) => {
  let approves;
  const provider = cluster(
    PROVIDER_CLUSTER,
    await serve(
      t,
      providerServer(() => approves),
    ),
  );
  const { jwksUri } = await serveKeys(t, { jwks: JWKS });
  const forms = PAIRS.map((pair) => formsOf(pair, jwksUri));
  const envoys = await envoySides(t, forms.flat(), [provider]);
  let total = 0;

  async function compare(t, form) {
    const { policies, options, filters, hasNoProvider } = form;
    const visits = visitsFor(requestsFor([lower(policies, options).ruleSet, lower(filters).ruleSet]));
    const trustDomains = [...new Set(visits.flatMap(({ caller }) => caller.svid?.spiffeId.split('/')[2] ?? []))];
    const shared = { trustDomains, providers: hasNoProvider ? {} : { default: () => approves } };
    const sides = [
      envoys[forms.flat().indexOf(form)],
      await ourSide(t, filters, { name: 'meshward with the output', ...shared }),
      await ourSide(t, policies, { name: 'meshward with the input', options, ...shared }),
    ];
    const outcomes = [];
    for (approves of policies.includes('CUSTOM') ? [true, false] : [true]) {
      for (const { caller, calls } of visits) outcomes.push(...(await assertAgreement(sides, caller, calls)));
    }
    return outcomes;
  }

  for (const [place, { outputs }] of PAIRS.entries()) {
    await t.test(outputs.join(' and '), async (t) => {
      const outcomes = [];
      for (const form of forms[place]) outcomes.push(...(await compare(t, form)));
      const judged = outcomes.filter(({ seen, message }) => seen || message === DENIED);
      const kinds = new Set(judged.map(({ status, dryRuns }) => `${status} ${dryRuns}`));
      assert.equal(kinds.size > 1, !ONE_OUTCOME.test(outputs[0]), `the outcomes were: ${[...kinds].join('; ')}`);
      total += outcomes.length;
    });
  }
  t.diagnostic(`${total} calls`);
});
