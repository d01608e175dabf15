// Random rule trees and requests. Both draw on a few short words, so that tests often hit and often nearly do.
import fc from 'fast-check';
import { PATH_STEPS } from '#dist/rules/tree';

const pick = (...values) => fc.constantFrom(...values);
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 6 });
const few = (arbitrary, maxLength, minLength = 0) => fc.array(arbitrary, { minLength, maxLength, size: 'max' });
const joined = (arbitrary, maxLength) => few(arbitrary, maxLength).map((pieces) => pieces.join(''));

const text = joined(pick('a', 'a', 'b', 'B', '/', '/', 'é', '€', '1', '\n', '0123456789abcdefg', 'x'.repeat(260)), 3);
const integerText = pick(
  '1',
  '-1',
  '+07',
  ' 12 ',
  '',
  '-',
  '1x',
  '9223372036854775807',
  '-9223372036854775808',
  '9223372036854775808',
);
const value = fc.oneof({ arbitrary: text, weight: 5 }, { arbitrary: integerText, weight: 1 });

export const regexText = fc.letrec((tie) => ({
  atom: fc.oneof(
    { depthSize: 'small', maxDepth: 3 },
    pick('a', 'a', 'b', 'B', '/', '1', '.', '.*', '.+', '[ab]', '[^a]', '\\w', '\\d', '\\n', '^', '$', '\\b', '\\B'),
    tie('choice').map((inner) => `(${inner})`),
    fc.tuple(pick('i', 's', 'm', 'is'), tie('choice')).map(([flags, inner]) => `(?${flags}:${inner})`),
    fc
      .tuple(tie('choice'), pick('*', '+', '?', '{2}', '{1,3}', '{2,}', '*?'))
      .map(([inner, count]) => `(?:${inner})${count}`),
  ),
  choice: few(joined(tie('atom'), 4), 2, 1).map((options) => options.join('|')),
})).choice;

const kind = (name, fields = {}) => fc.record({ kind: fc.constant(name), ...fields }, { noNullPrototype: true });
const claim = kind('claim', {
  path: pick(['c'], ['c'], ['scope'], ['o', 'c'], ['constructor']),
  listDepth: pick(0, 0, 1, 1, 2),
});
const attribute = fc.oneof(
  pick('principal', 'peerName', 'sni', 'path', 'path', 'path').map((name) => ({ kind: name })),
  pick('principal', 'path').map((name) => ({ kind: name })),
  kind('header', { name: pick(':method', ':authority', ':path', 'host', 'h', 'h', 'via', '__proto__') }),
  kind('custom', { name: pick('k', 'toString') }),
  claim,
);
const match = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.record({
      kind: pick('exact', 'prefix', 'suffix', 'contains'),
      text,
      ignoreCase: pick(false, false, true),
    }),
  },
  {
    weight: 2,
    arbitrary: kind('regex', { text: fc.oneof(regexText, pick('.*a.*', '(?i)a/.*b', 'é.*', '/(a|b)/.+', '.{1,2}')) }),
  },
  { weight: 1, arbitrary: kind('template', { text: pick('/*', '/**', '/a/*', '/*/b', '/*/**', '/{x}/a', '/**b') }) },
);
const V6 = [0x20, 1, 0xd, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
const range = pick([10, 0, 0, 1], [10, 0, 0, 9], [10, 128, 0, 1], V6).chain((address) =>
  fc.integer({ min: 0, max: 8 * address.length }).map((prefixLength) => ({ address, prefixLength })),
);
const port = pick(0, 1, 79, 80, 81, 255, 256, 8080, 65535);
const int64 = pick(-(2n ** 63n), -1n, 0n, 1n, 7n, 8n, 13n, 2n ** 63n - 1n);

const test = fc.oneof(
  { weight: 14, arbitrary: kind('string', { attribute, match }) },
  ...[
    kind('present', { attribute }),
    kind('integer', { attribute, start: int64, end: int64 }),
    kind('ip', { attribute: pick('peerIp', 'localIp', 'remoteIp'), range }),
    kind('port', { start: port, end: port.map((last) => last + 1) }),
    kind('claimType', { attribute: claim, type: pick('null', 'true', 'false', 'number', 'string', 'list', 'object') }),
    kind('claimNumber', { attribute: claim, min: pick(-1, 1), max: pick(1, 2.5), maxExcluded: fc.boolean() }),
  ].map((arbitrary) => ({ weight: 1, arbitrary })),
);

/** One field with a list of values, as policies mostly have. */
const valueList = fc.tuple(attribute, few(match, 7, 1), fc.boolean()).map(([tested, matches, alsoInList]) => ({
  kind: 'or',
  conditions: matches.flatMap((one) => [
    { kind: 'string', attribute: tested, match: one },
    ...(alsoInList && tested.kind === 'claim'
      ? [{ kind: 'string', attribute: { ...tested, listDepth: 1 }, match: one }]
      : []),
  ]),
}));

function condition(depth) {
  if (depth === 0) return fc.oneof(test, test, valueList);
  const inner = condition(depth - 1);
  return fc.oneof(
    { weight: 3, arbitrary: condition(0) },
    { weight: 5, arbitrary: kind('and', { conditions: few(inner, 3, depth > 1 ? 2 : 0) }) },
    { weight: 1, arbitrary: kind('or', { conditions: few(inner, 5) }) },
    { weight: 1, arbitrary: kind('not', { condition: inner }) },
  );
}

const stage = fc.record({
  action: pick('ALLOW', 'ALLOW', 'DENY', 'AUDIT', 'CUSTOM'),
  dryRun: pick(false, false, true),
  beforeAuthentication: fc.constant(false),
  provider: pick('yes', 'no', 'absent'),
  rules: fc
    .oneof(few(condition(3), 4), few(condition(2), 30))
    .map((conditions) => conditions.map((one, index) => ({ policy: `é/p${index % 3}`, index, condition: one }))),
});

export const ruleSet = fc.record({
  stages: few(stage, 3, 1),
  pathNormalization: pick(...Object.values(PATH_STEPS)),
  spaceDelimitedClaims: pick([], [{ claim: 'scope' }], [{ claim: 'scope', issuer: 'a' }]),
});

export const providers = { yes: () => true, no: () => false };

const ip = maybe(
  pick('10.0.0.1', '10.0.0.8', '10.129.0.1', '::ffff:10.0.0.1', '2001:db8::1', '2001:db8::9%eth0', '::'),
);
const values = maybe(fc.oneof(value, value, few(value, 3)));
const scalar = fc.oneof(value, value, pick(null, true, false, 1, 2.5, -3, {}));
const claimValue = maybe(fc.oneof(scalar, few(fc.oneof(scalar, few(scalar, 2)), 3)));

export const request = fc.record({
  peer: maybe(fc.record({ principal: maybe(text), otherNames: maybe(few(text, 2)), ip })),
  local: maybe(fc.record({ ip, port: maybe(port) })),
  sni: maybe(text),
  method: maybe(text),
  host: maybe(text),
  path: maybe(
    fc.oneof(
      text,
      fc.tuple(text, pick('', '', '?a', '#b', '/..')).map(([path, end]) => `/${path}${end}`),
    ),
  ),
  headers: maybe(fc.record({ h: values, via: values, host: maybe(text) })),
  attributes: maybe(fc.record({ k: values })),
  claims: maybe(
    fc.record({
      iss: pick('a', 'b'),
      c: claimValue,
      scope: maybe(pick('a b', ' ', 'a', 'B  /')),
      o: fc.record({ c: claimValue }),
    }),
  ),
  remoteIp: ip,
});
