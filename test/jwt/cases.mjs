// Calls with tokens, and what Envoy 1.40 makes of each. `differs` marks where we answer otherwise on purpose.
import { createHmac, createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { istioJwt, jwtProvider, makeIssuer, nowSeconds } from '../support/tokens.mjs';
import { KEY_SPELLINGS } from './key-spellings.mjs';

const a = await makeIssuer({ issuer: 'https://a.example', alg: 'RS256', kid: 'a' });
const b = await makeIssuer({ issuer: 'https://b.example', kid: 'b' });
const forger = await makeIssuer({ issuer: a.issuer, alg: 'RS256', kid: 'a' });

const encode = (value) => Buffer.from(typeof value === 'string' ? value : JSON.stringify(value)).toString('base64url');
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const withKeys = (...keys) => istioJwt(jwtProvider({ issuer: a.issuer, jwks: JSON.stringify({ keys }) }));
const only = (requirement, ...providers) => ({ providers, requirements: [requirement], bypassCorsPreflight: false });
const refused = (message, status = 401) => ({ status, message });

const good = await a.sign();
const other = await a.sign({ sub: 'u2' });
const fromB = await b.sign({ sub: 'ub' });
const forged = await forger.sign();
const expired = await a.sign({ exp: nowSeconds() - 600 });
const [header, payload, signature] = good.split('.');
const withHeader = (value) => `${encode(value)}.${payload}.${signature}`;
const withPayload = (value) => `${header}.${encode(value)}.${signature}`;

const FORM = refused('Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections');
const FAILS = refused('Jwt verification fails');
const EXPIRED = refused('Jwt is expired');
const ISSUER = refused('Jwt issuer is not configured');
const MISSING = refused('Jwt is missing');
const NO_KEY = refused("Jwks doesn't have key to match kid or alg from Jwt");
const AUDIENCE = refused('Audiences in Jwt are not allowed', 403);
const BAD_PAYLOAD = refused('Jwt payload is an invalid JSON');
const claimFault = (name, fault) => refused(`Jwt payload [${name}] field is not ${fault}`);
const U1 = { sub: 'u1' };

function hmacWithPublicKey() {
  const pem = createPublicKey({ key: a.jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' });
  const signed = `${encode({ alg: 'HS256', kid: 'a' })}.${payload}`;
  return `${signed}.${createHmac('sha256', pem).update(signed).digest('base64url')}`;
}

function rsaCase(modulusLength, fields) {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength });
  const signed = `${encode({ alg: 'RS256', ...fields })}.${payload}`;
  const token = `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
  return [withKeys(publicKey.export({ format: 'jwk' })), bearer(token)];
}

const one = istioJwt(jwtProvider(a));
const nested = (depth) => `{"iss":"${a.issuer}","sub":"u1","x":${'['.repeat(depth)}${']'.repeat(depth)}}`;
const tokens = [
  ['good', good, U1],
  ['expired', expired, EXPIRED],
  ['expired within the skew', await a.sign({ exp: nowSeconds() - 1 }), U1],
  ['no exp', await a.sign({ exp: undefined }), U1],
  ['exp 0', await a.sign({ exp: 0 }), U1],
  ['exp with a fraction', await a.sign({ exp: nowSeconds() + 600.5 }), U1],
  ['not yet valid', await a.sign({ nbf: nowSeconds() + 3000 }), refused('Jwt not yet valid')],
  ['not yet valid within the skew', await a.sign({ nbf: nowSeconds() + 50 }), U1],
  ['iat in the future', await a.sign({ iat: nowSeconds() + 3000 }), U1],
  ['wrong issuer', fromB, ISSUER],
  ['no issuer', await a.sign({ iss: undefined }), ISSUER],
  ['wrong key', forged, FAILS],
  ['wrong key and expired', await forger.sign({ exp: 1 }), EXPIRED],
  ['changed payload', withPayload({ iss: a.issuer, sub: 'admin' }), FAILS],
  ['unknown kid', await a.sign({}, { kid: 'z' }), NO_KEY],
  ['no kid', await a.sign({}, { kid: undefined }), U1],
  ['alg none', withHeader({ alg: 'none' }), refused('Jwt header [alg] is not supported')],
  ['alg none, unsigned', `${encode({ alg: 'none' })}.${payload}.`, FORM],
  ['HMAC made with the public key', hmacWithPublicKey(), NO_KEY],
  ['no alg', withHeader({}), refused('Jwt header [alg] field is required and must be a string')],
  ['numeric kid', withHeader({ alg: 'RS256', kid: 1 }), refused('Jwt header [kid] field is not a string')],
  ['two sections', `${header}.${payload}`, FORM],
  ['four sections', `${good}.abcd`, FORM],
  ['empty sections', `${header}..${payload}.${signature}.`, U1],
  ['padded signature', `${good}==`, U1],
  ['a word after it', `${good} x`, FAILS],
  ['a space in the signature', `${good.slice(0, -4)} \t${good.slice(-4)}`, U1],
  ['text after it', `${good},x`, refused('Jwt signature is an invalid Base64url encoded')],
  ['header not base64', `a.${payload}.${signature}`, refused('Jwt header is an invalid Base64url encoded')],
  ['header not JSON', withHeader('{'), refused('Jwt header is an invalid JSON')],
  ['payload not base64', `${header}.a+bc.${signature}`, refused('Jwt payload is an invalid Base64url encoded')],
  ['payload a list', withPayload([]), BAD_PAYLOAD],
  ['repeated claim', await a.signText(`{"iss":"${a.issuer}","sub":"u1","sub":"u2"}`), BAD_PAYLOAD],
  ['colons and quotes in a claim', await a.sign({ 'a":': ['\\":', { ':': 1 }] }), U1],
  ['nested 30 deep', await a.signText(nested(30)), U1],
  ['nested 2000 deep', await a.signText(nested(2000)), BAD_PAYLOAD],
  ['numeric iss', withPayload({ iss: 1 }), claimFault('iss', 'a string')],
  ['null sub', withPayload({ sub: null }), claimFault('sub', 'a string')],
  ['numeric jti', withPayload({ jti: 1 }), claimFault('jti', 'a string')],
  ['exp as text', withPayload({ exp: '1' }), claimFault('exp', 'an integer')],
  ['negative nbf', withPayload({ nbf: -1 }), claimFault('nbf', 'a positive 64 bit integer')],
  ['huge iat', withPayload({ iat: 2 ** 64 }), claimFault('iat', 'a positive 64 bit integer')],
  ['nested aud', withPayload({ aud: [['x']] }), claimFault('aud', 'a string or string list')],
].map(([name, token, expected]) => [`token: ${name}`, one, bearer(token), expected]);

const ALGORITHMS = ['RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'HS256', 'HS512', 'EdDSA'];
const signers = await Promise.all(ALGORITHMS.map((alg) => makeIssuer({ issuer: a.issuer, alg })));
const allKeys = withKeys(...signers.map(({ jwk }) => jwk));
const edToken = await signers.at(-1).sign();
const bare = { ...a.jwk, kid: undefined, alg: undefined };
const keys = [
  ...(await Promise.all(signers.map(async (each) => [each.jwk.alg, allKeys, bearer(await each.sign()), U1]))),
  ['short Ed25519 signature', allKeys, bearer(edToken.slice(0, -2)), refused('Jwt ED25519 signature is wrong length')],
  ['no kid or alg', withKeys(bare), bearer(good), U1],
  ['no alg, HMAC made with the public key', withKeys(bare), bearer(hmacWithPublicKey()), FAILS],
  ['two with one kid', withKeys(forger.jwk, a.jwk), bearer(good), U1],
  ['beside unusable ones', withKeys({ kty: 'x' }, { kty: 'RSA' }, 7, null, a.jwk), bearer(good), U1],
  ['EC without crv', withKeys({ ...b.jwk, crv: undefined }), bearer(await b.sign({ iss: a.issuer })), U1],
  ...KEY_SPELLINGS.map(([name, jwks, token]) => [name, istioJwt(jwtProvider({ issuer: '', jwks })), bearer(token), U1]),
  ['RSA 1024', ...rsaCase(1024), { ...FAILS, differs: true }],
  ['unknown critical header', ...rsaCase(2048, { crit: ['x'], x: 1 }), { ...FAILS, differs: true }],
].map(([name, ...rest]) => [`keys: ${name}`, ...rest]);

const forOrders = istioJwt(jwtProvider(a, { audiences: ['orders', 'https://shop.example/'] }));
const audiences = [
  ['listed', forOrders, bearer(await a.sign({ aud: ['x', 'orders'] })), U1],
  ['other scheme, no slash', forOrders, bearer(await a.sign({ aud: 'http://shop.example' })), U1],
  ['wrong', forOrders, bearer(await a.sign({ aud: 'Orders' })), AUDIENCE],
  ['absent', forOrders, bearer(good), AUDIENCE],
  ['wrong, and forged', forOrders, bearer(forged), AUDIENCE],
].map(([name, ...rest]) => [`audience: ${name}`, ...rest]);

const custom = istioJwt(
  jwtProvider(a, {
    fromHeaders: [
      { name: 'X-Jwt', prefix: '' },
      { name: 'x-auth', prefix: 'tok=' },
    ],
    fromParams: ['t'],
    fromCookies: ['session'],
  }),
);
const sent = (headers, path) => ({ headers, path });
const kept = (call, more) => [call, { headers: call.headers, ...more }];
const preflight = { origin: 'https://x.example', 'access-control-request-method': 'GET', ...bearer(forged).headers };
const locations = [
  ['no token', one, {}, {}],
  ['lower-case bearer', one, ...kept(sent({ authorization: `bearer ${forged}` }))],
  ['Basic', one, ...kept(sent({ authorization: 'Basic dTpw' }))],
  ['prefix in the middle', one, sent({ authorization: `x Bearer  ${good}` }), U1],
  ['repeated header', one, sent({ authorization: [`Bearer ${good}`, `Bearer ${good}`] }), FORM],
  ['forwarded', istioJwt(jwtProvider(a, { forwardToken: true })), ...kept(bearer(good), U1)],
  ['query', one, sent({}, `/p?access_token=${good}`), { ...U1, path: '/p' }],
  ['query among others', one, sent({}, `/p?a=1&access_token=${good}&z=2`), { ...U1, path: '/p?a=1&z=2' }],
  ['query, escaped', one, sent({}, `/p?access_token=${good.replaceAll('.', '%2E')}`), { ...U1, path: '/p' }],
  ['query, escaped name', one, sent({}, `/p?access%5Ftoken=${forged}`), FAILS],
  ['query, repeated', one, sent({}, `/p?access_token=${good}&access_token=x`), { ...U1, path: '/p' }],
  ['query, empty', one, sent({}, '/p?access_token'), FORM],
  ['query and header', one, sent(bearer(other).headers, `/p?access_token=${good}`), { sub: 'u2', path: '/p' }],
  ['bad query, good header', one, sent(bearer(good).headers, `/p?access_token=${forged}`), FAILS],
  ['good query, bad header', one, sent(bearer(expired).headers, `/p?access_token=${good}`), EXPIRED],
  ['defaults replaced', custom, ...kept(bearer(forged))],
  ['own header', custom, sent({ 'x-jwt': good }), U1],
  ['own header, empty', custom, sent({ 'x-jwt': '' }), FORM],
  ['own prefix', custom, sent({ 'x-auth': `a=1,tok=${good}` }), U1],
  ['two headers', custom, sent({ 'x-auth': `tok=${other}`, 'x-jwt': good }), { sub: 'u2' }],
  ['cookie', custom, ...kept(sent({ cookie: `a=1; session=${good}; session=x` }), U1)],
  ['quoted cookie', custom, ...kept(sent({ cookie: `session="${good}"` }), U1)],
  ['bad cookie', custom, sent({ cookie: `session=${forged}`, 'x-jwt': good }), FAILS],
  ['preflight', one, ...kept({ method: 'OPTIONS', headers: preflight })],
  ['OPTIONS without origin', one, { method: 'OPTIONS', headers: { ...preflight, origin: '' } }, FAILS],
  ['GET with preflight headers', one, sent(preflight), FAILS],
].map(([name, ...rest]) => [`location: ${name}`, ...rest]);

const bInOwnHeader = jwtProvider(b, { fromHeaders: [{ name: 'x-b', prefix: '' }] });
const two = istioJwt(jwtProvider(a), jwtProvider(b));
const apart = istioJwt(jwtProvider(a), bInOwnHeader);
const [first, second] = [0, 1].map((provider) => ({ kind: 'provider', provider }));
const both = only({ kind: 'all', requirements: [first, second] }, jwtProvider(a), bInOwnHeader);
const [optional, lenient] = ['allowMissing', 'allowMissingOrFailed'].map((kind) =>
  only({ kind }, jwtProvider(a), bInOwnHeader),
);
const pair = (tokenA, tokenB) => sent({ ...bearer(tokenA).headers, 'x-b': tokenB });
const requirements = [
  ['two issuers, none', two, {}, {}],
  ['two issuers, the second', two, bearer(fromB), { sub: 'ub' }],
  ['two issuers, a fault outranks an unknown issuer', two, bearer(expired), EXPIRED],
  ['two issuers, a third', two, bearer(await b.sign({ iss: 'c' })), ISSUER],
  ['two issuers, one token each', two, sent(bearer(good).headers, `/p?access_token=${fromB}`), { ...U1, path: '/p' }],
  [
    'two issuers, in the other order',
    two,
    sent(bearer(fromB).headers, `/p?access_token=${good}`),
    { sub: 'ub', path: '/p' },
  ],
  ['the first success ends checking', apart, pair(good, 'junk'), { ...U1, headers: { 'x-b': 'junk' } }],
  ['a bad token alone', apart, sent({ 'x-b': 'junk' }), FORM],
  ["in the other issuer's place", apart, sent({ 'x-b': good }), ISSUER],
  ['any issuer', istioJwt(jwtProvider(b, { issuer: '' })), bearer(fromB), { sub: 'ub' }],
  ['required, none', only(first, jwtProvider(a)), {}, MISSING],
  ['own audiences', only({ ...first, audiences: ['x'] }, jwtProvider(a)), bearer(good), AUDIENCE],
  ['all, both', both, pair(good, fromB), { sub: 'ub' }],
  ['all, one', both, bearer(good), MISSING],
  ['allow missing, none', optional, {}, {}],
  ['allow missing, good', optional, sent({ 'x-b': fromB }), { sub: 'ub' }],
  ['allow missing, forged', optional, bearer(forged), FAILS],
  ['allow missing, misplaced', optional, bearer(fromB), ISSUER],
  ['allow missing, bad then good', optional, pair(good, 'junk'), { ...U1, headers: { 'x-b': 'junk' } }],
  ['allow failed, forged', lenient, ...kept(bearer(forged))],
  ['allow failed, good', lenient, bearer(good), U1],
].map(([name, ...rest]) => [`requirement: ${name}`, ...rest]);

const claimHeaders = [{ name: 'X-Claim', claim: 'a.b' }];
const outputting = jwtProvider(a, { claimHeaders });
const claimed = async (value, text, more) => [
  istioJwt(outputting),
  sent({ ...bearer(await a.sign({ a: { b: value } })).headers, 'x-claim': 'mine' }),
  { ...U1, headers: text ? { 'x-claim': text } : {}, ...more },
];
const unaligned = await a.signText(`{"iss":"${a.issuer}","sub":"u1","x":1}`);
const withPayloadHeader = (padded, padding) => [
  istioJwt(jwtProvider(a, { payloadHeader: { name: 'x-payload', padded } })),
  sent({ ...bearer(unaligned).headers, 'x-payload': 'mine' }),
  { ...U1, headers: { 'x-payload': unaligned.split('.')[1] + padding } },
];
const skipped = istioJwt(jwtProvider(a), jwtProvider(b, { claimHeaders }));
const subjects = istioJwt(jwtProvider(a, { claimHeaders: [{ name: 'x-claim', claim: 'sub' }] }));
const outputs = [
  ['payload', ...withPayloadHeader(false, '')],
  ['padded payload', ...withPayloadHeader(true, '=')],
  ['text', ...(await claimed('x', 'x'))],
  ['UTF-8', ...(await claimed('é', '\xc3\xa9'))],
  ['line break', ...(await claimed('a\r\nb: c', 'a%0D%0Ab: c', { differs: true }))],
  ['integer', ...(await claimed(1e19, '10000000000000000000'))],
  ['negative', ...(await claimed(-2, '-2.000000'))],
  ['fraction', ...(await claimed(1.5, '1.500000'))],
  ['false', ...(await claimed(false, 'false'))],
  ['list', ...(await claimed(['x', 1], btoa('["x",1]')))],
  ['null', ...(await claimed(null))],
  ['empty', ...(await claimed(''))],
  ['absent', ...(await claimed(undefined))],
  ['no token', istioJwt(outputting), sent({ 'x-claim': 'mine' }), {}],
  ['of a skipped provider', skipped, sent({ ...bearer(good).headers, 'x-claim': 'mine' }), U1],
  [
    'in a preflight',
    skipped,
    { method: 'OPTIONS', headers: { ...preflight, 'x-claim': 'mine' } },
    { headers: preflight },
  ],
  [
    'of two tokens',
    subjects,
    sent(bearer(other).headers, `/p?access_token=${good}`),
    { sub: 'u2', path: '/p', headers: { 'x-claim': 'u1,u2' } },
  ],
].map(([name, ...rest]) => [`output: ${name}`, ...rest]);

/** `expected` is a refusal, or the subject, headers and path that the application then sees. */
export const CASES = [...tokens, ...keys, ...audiences, ...locations, ...requirements, ...outputs].map(
  ([name, config, { method = 'GET', path = '/p', headers = {} }, { differs = false, ...expected }]) => ({
    name,
    config,
    call: { method, path, headers },
    differs,
    expected: expected.status ? expected : { sub: undefined, headers: {}, path, ...expected },
  }),
);
