// The table that our authenticator is tested by, held against Envoy's jwt_authn filter.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { after, test } from 'node:test';
import { CASES } from '../../jwt/cases.mjs';
import { cluster, httpListener, typed } from './config.mjs';
import { startEnvoy } from './launch.mjs';

const TRANSPORT_HEADERS = /^(host|connection|content-length|x-request-id|x-forwarded-proto|x-envoy-.*|x-subject)$/;

function providerOf(provider) {
  return {
    issuer: provider.issuer,
    audiences: provider.audiences,
    local_jwks: { inline_string: provider.keys.jwks },
    from_headers: provider.fromHeaders.map(({ name, prefix }) => ({ name, value_prefix: prefix })),
    from_params: provider.fromParams,
    from_cookies: provider.fromCookies,
    forward: provider.forwardToken,
    forward_payload_header: provider.payloadHeader?.name,
    pad_forward_payload_header: provider.payloadHeader?.padded,
    claim_to_headers: provider.claimHeaders.map(({ name, claim }) => ({ header_name: name, claim_name: claim })),
    payload_in_metadata: 'payload',
  };
}

function requirementOf({ kind, provider, audiences, requirements }) {
  if (requirements) return { [`requires_${kind}`]: { requirements: requirements.map(requirementOf) } };
  if (kind !== 'provider') return { [kind]: {} };
  const name = { provider_name: `p${provider}` };
  return audiences ? { provider_and_audiences: { ...name, audiences } } : name;
}

function listenerOf({ providers, requirements, bypassCorsPreflight }, place) {
  const authentication = typed('filters.http.jwt_authn.v3.JwtAuthentication', {
    providers: Object.fromEntries(providers.map((provider, at) => [`p${at}`, providerOf(provider)])),
    rules: [{ match: { prefix: '/' }, requires: requirementOf(requirements[0]) }],
    bypass_cors_preflight: bypassCorsPreflight,
  });
  const subject = { key: 'x-subject', value: '%DYNAMIC_METADATA(envoy.filters.http.jwt_authn:payload:sub)%' };
  return httpListener(`${place}`, {
    to: 'application',
    filters: [{ name: 'envoy.filters.http.jwt_authn', typed_config: authentication }],
    routeConfig: { request_headers_to_add: [{ header: subject }] },
  });
}

const application = createServer(({ headers, url }, response) => {
  const own = Object.entries(headers).filter(([name]) => !TRANSPORT_HEADERS.test(name));
  const joined = own.map(([name, value]) => [name, name === 'x-claim' ? value.replaceAll(', ', ',') : value]);
  response.end(JSON.stringify({ sub: headers['x-subject'], headers: Object.fromEntries(joined), path: url }));
});
await once(application.listen(0, '127.0.0.1'), 'listening');

const configs = [...new Set(CASES.map(({ config }) => config))];
const envoy = await startEnvoy({
  listeners: configs.map(listenerOf),
  clusters: [cluster('application', application.address().port, { http2: false })],
});
after(() => envoy.stop().then(() => application.close()));

async function outcomeOf(config, call) {
  const port = envoy.ports[configs.indexOf(config)];
  const sent = request({ ...call, host: '127.0.0.1', port, agent: false }).end();
  const [response] = await once(sent, 'response');
  const body = await text(response);
  if (response.statusCode !== 200) return { status: response.statusCode, message: body };
  return { sub: undefined, ...JSON.parse(body) };
}

for (const { name, config, call, expected, differs } of CASES) {
  test(differs ? `${name} (differs on purpose)` : name, async () => {
    assert[differs ? 'notDeepEqual' : 'deepEqual'](await outcomeOf(config, call), expected);
  });
}
