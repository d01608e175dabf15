// Inline key sets that Envoy takes, each with a token that it then accepts.
import { createPrivateKey } from 'node:crypto';
import { SignJWT } from 'jose';
import { authority } from '../support/pki.mjs';
import { makeIssuer } from '../support/tokens.mjs';

const [rsa, ec] = await Promise.all(['RS256', 'ES256'].map((alg) => makeIssuer({ alg })));
const [rsaToken, ecToken] = await Promise.all([rsa.sign(), ec.sign()]);
const changed = ({ jwk }, members) => JSON.stringify({ keys: [{ ...jwk, ...members }] });
const withZeros = (text) => Buffer.concat([Buffer.alloc(2), Buffer.from(text, 'base64url')]).toString('base64url');

const [first, second] = [authority({ keyType: 'rsa' }), authority({ keyType: 'rsa' })];
const signedBy = ({ key }, kid) =>
  new SignJWT({ iss: rsa.issuer, sub: 'u1' }).setProtectedHeader({ alg: 'RS256', kid }).sign(createPrivateKey(key));
const certificates = JSON.stringify({ one: first.cert, two: second.cert });

export const KEY_SPELLINGS = [
  ['a map from key ID to certificate', certificates, await signedBy(second, 'two')],
  ['such a map, and a token without a kid', certificates, await signedBy(second)],
  ['trailing commas', rsa.jwks.replace('}]}', ', } ,\n],}'), rsaToken],
  ['single quotes', rsa.jwks.replaceAll('"', "'").replace('{', `{'note': 'a "b", \\'c\\' ]',`), rsaToken],
  ['unquoted names', rsa.jwks.replace(/"(\w+)":/g, '$1 :'), rsaToken],
  ['a line break in a string', rsa.jwks.replace(rsa.jwk.n.slice(0, 64), '$&\r\n'), rsaToken],
  ['white space in base64', changed(rsa, { n: rsa.jwk.n.replace(/.{64}/g, '$&\n ') }), rsaToken],
  ['dots for padding', changed(rsa, { n: `${rsa.jwk.n}..` }), rsaToken],
  ['zeros before a modulus', changed(rsa, { n: withZeros(rsa.jwk.n), e: withZeros(rsa.jwk.e) }), rsaToken],
  ['zeros before a coordinate', changed(ec, { x: withZeros(ec.jwk.x) }), ecToken],
];
