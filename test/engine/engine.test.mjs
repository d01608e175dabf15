import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Engine } from 'meshward/engine';
import { encodeBytecode } from '#dist/bytecode/encode';
import { Matcher } from '#dist/engine/matcher';
import { allOf, engineOf, header, is, PATH, PRINCIPAL, ruleSetOf, stageOf } from './rule-sets.mjs';

const MEGABYTE = 2 ** 20;
const claim = (name, listDepth = 0) => ({ kind: 'claim', path: [name], listDepth });
const denying = (...conditions) => engineOf([stageOf('DENY', conditions)]);
const numbered = (count, make) => Array.from({ length: count }, (_, place) => make(place));

describe('a request over 1 MB of attributes', () => {
  const engine = denying(is(header('a'), 'suffix', 'evil'), is(header('b'), 'suffix', 'evil'));
  const reasonFor = (headers) => engine.check({ headers }).reason;

  test('is refused, and one at the limit is read to its last byte', () => {
    assert.equal(reasonFor({ a: 'x'.repeat(MEGABYTE) }), 'no-allow-policy');
    assert.equal(reasonFor({ a: 'evil'.padStart(MEGABYTE) }), 'deny-rule-matched');
    assert.equal(reasonFor({ a: 'x'.repeat(MEGABYTE + 1) }), 'request-too-large');
    assert.equal(reasonFor({}), 'no-allow-policy');
  });

  test('counts bytes, over all attributes and repeats', () => {
    assert.equal(reasonFor({ a: 'x'.repeat(MEGABYTE), b: 'x' }), 'request-too-large');
    assert.equal(reasonFor({ a: 'x'.repeat(MEGABYTE - 30), b: 'x'.repeat(31) }), 'request-too-large');
    assert.equal(reasonFor({ a: '€'.repeat(MEGABYTE / 2) }), 'request-too-large');
    assert.equal(reasonFor({ a: Array(MEGABYTE + 1).fill('') }), 'request-too-large');
    assert.equal(reasonFor({ a: [...Array(MEGABYTE - 4).fill(''), 'evil'] }), 'deny-rule-matched');
  });

  test('a path that normalisation triples still fits', () => {
    const folded = { ...is(PATH, 'suffix', '%ff/EVIL'), match: { kind: 'suffix', text: '%ff/EVIL', ignoreCase: true } };
    const path = `/${'\xff'.repeat(MEGABYTE - 6)}/evil`;
    assert.equal(denying(folded).check({ path }).reason, 'deny-rule-matched');
  });
});

test('a request of the wrong shape is refused, so that it cannot slip past a DENY', () => {
  const engine = denying(is(header('a'), 'exact', 'x'), is(claim('c'), 'exact', 'x'), is(PRINCIPAL, 'exact', 'x'));
  const requests = [
    undefined,
    null,
    'GET /',
    [],
    { headers: new Map([['a', 'x']]) },
    { headers: new Headers({ a: 'x' }) },
    { headers: ['a', 'x'] },
    { headers: { a: Buffer.from('x') } },
    { headers: { a: ['y', 7] } },
    { claims: 'a.token.itself' },
    { path: new URL('http://shop/a') },
    { peer: 'x' },
    { peer: { principal: ['x'] } },
    { peer: { ip: 'localhost' } },
    { remoteIp: '10.0.0.1, 10.0.0.2' },
    { local: { port: '80' } },
    { local: { port: 65536 } },
  ];
  for (const request of requests) {
    const { allowed, reason } = engine.check(request);
    assert.deepEqual({ allowed, reason }, { allowed: false, reason: 'invalid-request' }, JSON.stringify(request));
  }
  assert.equal(engine.connect({ peer: { ip: 'localhost' } }).check({}).reason, 'invalid-request');
  assert.equal(engine.check({}).allowed, true);
});

test('a getter that uses an engine in the middle of a decision gets the call refused', () => {
  const engine = denying(allOf(is(PATH, 'exact', '/secret'), is(header('a'), 'exact', 'x')));
  const headers = {
    get a() {
      engine.check({ path: '/public' });
      return 'x';
    },
  };
  assert.equal(engine.connect().check({ path: '/secret', headers }).reason, 'invalid-request');
});

test('a CUSTOM provider is asked only on a match, and only `true` allows', () => {
  const stages = [stageOf('CUSTOM', [is(PATH, 'prefix', '/admin')], { provider: 'gate' })];
  const reasonWith = (providers, path = '/admin') => engineOf(stages, { providers }).check({ path }).reason;
  assert.equal(reasonWith({}, '/other'), 'no-allow-policy');
  assert.equal(reasonWith({}), 'provider-missing');
  assert.equal(reasonWith({ gate: () => true }), 'no-allow-policy');
  for (const gate of [() => false, () => 'yes', async () => true, () => assert.fail('thrown')]) {
    assert.equal(reasonWith({ gate }), 'provider-refused');
  }

  const seen = [];
  const engine = engineOf(stages, { providers: { gate: (request) => seen.push(request) > 0 } });
  engine.connect({ peer: { principal: 'p' } }).check({ path: '/admin' });
  assert.deepEqual([seen[0].peer.principal, seen[0].path], ['p', '/admin']);
});

test('a decision cannot be changed by the code that gets it', () => {
  const decision = engineOf([stageOf('ALLOW', [])]).check({});
  assert.throws(() => Object.assign(decision, { allowed: true }), TypeError);
});

describe('lifetime', () => {
  const ownPath = (name) => allOf(is(PRINCIPAL, 'exact', name), is(PATH, 'exact', `/${name}`));
  const rules = numbered(1000, (place) => ownPath(`p${place}`));
  const bytecode = encodeBytecode(ruleSetOf([stageOf('ALLOW', rules)]));

  test('many engines and connections keep their own verdicts while memory grows', () => {
    const pairs = numbered(150, (place) => {
      const engine = place % 2 ? Engine.load(bytecode) : engineOf([stageOf('ALLOW', [ownPath(`p${place}`)])]);
      return { engine, connection: engine.connect({ peer: { principal: `p${place}` } }) };
    });
    pairs.forEach(({ engine, connection }, place) => {
      assert.equal(connection.check({ path: `/p${place}` }).rule, place % 2 ? place : 0);
      assert.equal(connection.check({ path: `/p${place + 1}` }).allowed, false);
      engine.close();
    });
  });

  test('a connection in reused memory inherits nothing', () => {
    const engine = Engine.load(bytecode);
    engine.connect({ peer: { principal: 'p7' } }).close();
    assert.equal(engine.connect().check({ path: '/p7' }).allowed, false);
    assert.equal(engine.check({ peer: { principal: 'p7' }, path: '/p7' }).allowed, true);
    assert.equal(engine.check({ path: '/p7' }).allowed, false);
  });

  test('closing frees the memory of an engine and of its connections', () => {
    const cycle = () => {
      const engine = Engine.load(bytecode);
      for (let count = 0; count < 200; count++) engine.connect();
      engine.close();
    };
    cycle();
    const matcher = Matcher.withRoom();
    const size = matcher.bytes.length;
    for (let count = 0; count < 1000; count++) cycle();
    assert.equal(Matcher.withRoom(), matcher);
    assert.equal(matcher.bytes.length, size);
  });

  test('what is closed throws, and closing twice is harmless', () => {
    const engine = Engine.load(bytecode);
    const [closed, open] = [engine.connect(), engine.connect()];
    closed.close();
    closed.close();
    assert.throws(() => closed.check({}), { code: 'ERR_CLOSED' });
    engine.close();
    engine.close();
    for (const use of [() => open.check({}), () => engine.check({}), () => engine.connect()]) {
      assert.throws(use, { code: 'ERR_CLOSED' });
    }
    open.close();
  });
});

test('a regex that makes backtracking explode, or a DFA too large, still gets its verdict', () => {
  const long = 'a'.repeat(100_000);
  const cases = [
    ['(a+)+b', long, `${long}b`],
    ['(a|aa)*(a|aa)*b', long, `${long}b`],
    ['[ab]*b[ab]{40}', long, `${long}b${'a'.repeat(40)}`],
  ];
  for (const [regex, misses, matches] of cases) {
    const engine = denying(is(header('h'), 'regex', regex));
    assert.equal(engine.check({ headers: { h: misses } }).allowed, true, regex);
    assert.equal(engine.check({ headers: { h: matches } }).allowed, false, regex);
  }
});

test('more stages than the format holds are refused', () => {
  const stages = numbered(4097, () => stageOf('DENY', []));
  assert.throws(() => engineOf(stages), { code: 'ERR_LIMIT_EXCEEDED', message: /4,096 stages/ });
});

test('a mistake in the options of Engine.load is warned of', (t) => {
  const warn = t.mock.method(process, 'emitWarning', () => {});
  const opa = () => true;
  for (const [options, expected] of [
    [{ provider: { opa } }, /has no option "provider"; it takes providers/],
    [{ providers: new Map([['opa', opa]]) }, /plain object of functions/],
    [{ providers: { opa: 'http://opa' } }, /plain object of functions/],
    [opa, /an object of options/],
    [{ providers: { opa } }, /^$/],
    [undefined, /^$/],
  ]) {
    warn.mock.resetCalls();
    engineOf([], options).close();
    assert.match(warn.mock.calls.map((call) => call.arguments[0]).join(), expected);
  }
});
