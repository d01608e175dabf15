// Callers send the costliest input that is valid to a server with a small heap. It must keep to the limits of the manual.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { http2 } from '../support/callers.mjs';
import { authorizationPolicy, resource } from '../support/policies.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { allow, paths, WITH_TOKEN, when } from '../support/ward.mjs';
import { FILLERS, payloadOf } from './fillers.mjs';
import { draw } from './random.mjs';

const MIB = 2 ** 20;
const CACHE_BYTES = 32 * MIB;
/** For compiled code and Node's own buffers. */
const OTHER_BYTES = 6 * MIB;
const MAX_SIGNATURE_CHECKS = 64;
const CALLS_AT_ONCE = 8;
/** Under HTTP/2's limit of 64 KiB for a call's headers. */
const CALL_BYTES = 36_000;

/** Each gives the `n`th way to write a token. */
const RESPELLINGS = {
  blanks: (token, n) =>
    token.replace(/.{20}$/, (end) => [...end].map((one, at) => ((n >> at) & 1 ? ` ${one}` : one)).join('')),
  dots: (token, n) => token.replace('.', '.'.repeat(1 + (n >> 4))) + '.'.repeat(n & 15),
};

/** Where a rule looks for tokens, and a call with one there beside padding, which a slice of it would keep alive. */
const PLACES = {
  header: {
    rule: (name) => ({ fromHeaders: [{ name, prefix: 'Bearer ' }] }),
    add: ({ headers }, name, token, padding) => Object.assign(headers, { [name]: `${padding}Bearer ${token}` }),
  },
  parameter: {
    rule: (name) => ({ fromParams: [name] }),
    add: ({ query }, name, token, padding) => query.push(padding, `${name}=${encodeURIComponent(token)}`),
  },
  cookie: {
    rule: (name) => ({ fromCookies: [name] }),
    add: ({ headers }, name, token, padding) =>
      Object.assign(headers, { cookie: `${headers.cookie ?? ''}${padding};${name}=${token};` }),
  },
};

function callWith(place, tokens, padding = '', id = '') {
  const call = { query: [], headers: { [`x-${id}`]: id, 'x-tenant': id } };
  for (const [n, token] of tokens.entries()) PLACES[place].add(call, `token${n}`, token, padding);
  return [`/orders/${id}?${call.query.join('&')}`, call.headers];
}

async function startServer(t, jwtRules) {
  const policies = [
    resource('RequestAuthentication', { jwtRules }),
    allow({ ...WITH_TOKEN, ...paths('/orders/*') }),
    authorizationPolicy({ action: 'DENY', rules: [when('request.headers[x-tenant]', '*-closed')] }),
  ];
  const execArgv = ['--expose-gc', '--max-old-space-size=96'];
  const child = fork(new URL('server-child.mjs', import.meta.url), {
    execArgv,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  t.after(() => child.kill());
  const died = once(child, 'exit').then(([code, signal]) => assert.fail(`the server died: ${signal ?? code}`));
  died.catch(() => {});
  const ask = async (message) => {
    child.send(message, () => {});
    return (await Promise.race([once(child, 'message'), died]))[0];
  };
  const { send } = http2(t, await ask(policies));
  const statusOf = async (call) => {
    const { status } = await send(...call);
    if (status === 'closed') await ask('checks');
    return status;
  };
  return { ask, statusOf };
}

const memoryCases = fc.record({
  filler: fc.constantFrom(...Object.keys(FILLERS)),
  place: fc.constantFrom(...Object.keys(PLACES)),
  outputs: fc.constantFrom(0, 1, 6),
});

/** How one call's token differs from the last. Forged ones are never cached, and must leave nothing else behind. */
const VARIETIES = ['new', 'padded', 'forged', ...Object.keys(RESPELLINGS)];

async function fillsNoMemory(t, variety, { filler, place, outputs }) {
  const [respell, isForged] = [RESPELLINGS[variety], variety === 'forged'];
  const share = variety === 'padded' ? 0.02 : 1;
  const issuer = await makeIssuer({ alg: 'HS256', kid: 'k' });
  const signer = isForged ? await makeIssuer({ alg: 'HS256', kid: 'k' }) : issuer;
  const outputClaimToHeaders = Array.from({ length: outputs }, (_, n) => ({ header: `x-out${n}`, claim: 'filler' }));
  const { ask, statusOf } = await startServer(t, [
    { issuer: issuer.issuer, jwks: issuer.jwks, ...PLACES[place].rule('token0'), outputClaimToHeaders },
  ]);
  const newToken = () => signer.signText(payloadOf(issuer.issuer, filler, CALL_BYTES * share * 0.75));
  const first = await newToken();
  const padding = 'x'.repeat(CALL_BYTES * (1 - share));
  const call = async (n) => {
    const token = respell ? respell(first, n) : await newToken();
    assert.equal(await statusOf(callWith(place, [token], padding, `c${n}`)), isForged ? 401 : 200);
  };

  await call(0);
  const before = await ask('bytes');
  // Enough to pass the bound, if each call left its parsed claims or its padding behind.
  const count = { new: 400, padded: 1100 }[variety] ?? 200;
  for (let n = 1; n < count; n += CALLS_AT_ONCE) {
    await Promise.all(Array.from({ length: CALLS_AT_ONCE }, (_, more) => call(n + more)));
  }
  const grown = (await ask('bytes')) - before;
  t.diagnostic(`${count} calls left ${(grown / MIB).toFixed(1)} MiB`);
  assert.ok(grown < OTHER_BYTES + (respell || isForged ? 0 : CACHE_BYTES), `the heap grew by ${grown} bytes`);
  if (respell) assert.equal(await ask('checks'), 1, 'all spellings share one signature check');
}

const workCases = fc.record({
  alg: fc.constantFrom('ES256', 'HS256', 'EdDSA'),
  keys: fc.constantFrom(3, 50, 300, 1000),
  keysHaveIds: fc.boolean(),
  rules: fc.integer({ min: 1, max: 6 }),
  place: fc.constantFrom(...Object.keys(PLACES)),
});

async function boundsItsChecks(t, { alg, keys, keysHaveIds, rules, place }) {
  const [forger, ...issuers] = await Promise.all(Array.from({ length: keys + 1 }, () => makeIssuer({ alg })));
  const last = issuers.at(-1);
  const listed = issuers.map(({ jwk }) => (keysHaveIds || jwk === last.jwk ? jwk : { ...jwk, kid: undefined }));
  // Each rule has a set of its own, with the same keys.
  const jwtRules = Array.from({ length: rules }, (_, n) => ({
    issuer: last.issuer,
    jwks: JSON.stringify({ n, keys: listed }),
    ...PLACES[place].rule(`token${n}`),
  }));
  const { ask, statusOf } = await startServer(t, jwtRules);

  for (const kid of [undefined, 'unknown', last.jwk.kid]) {
    const tokens = await Promise.all(jwtRules.map((_, n) => forger.sign({ n }, { kid })));
    const before = await ask('checks');
    assert.equal(await statusOf(callWith(place, tokens)), 401);
    const checks = (await ask('checks')) - before;
    assert.ok(checks <= MAX_SIGNATURE_CHECKS, `one call caused ${checks} signature checks`);
    assert.ok(checks > 0 || kid === 'unknown', 'the checks are counted');
  }
  const good = [
    await last.sign(),
    await issuers[Math.min(keys, MAX_SIGNATURE_CHECKS) - 1].sign({}, { kid: undefined }),
  ];
  for (const token of good) assert.equal(await statusOf(callWith(place, [token])), 200);
}

describe('what a caller can make a server spend', { concurrency: 2 }, () => {
  for (const [salt, variety] of VARIETIES.entries()) {
    for (const input of draw(memoryCases, 1, salt)) {
      test(`memory, ${variety}: ${JSON.stringify(input)}`, (t) => fillsNoMemory(t, variety, input));
    }
  }
  for (const input of draw(workCases, 2)) test(`work: ${JSON.stringify(input)}`, (t) => boundsItsChecks(t, input));
});
