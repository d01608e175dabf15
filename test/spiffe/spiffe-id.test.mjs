import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SpiffeId } from 'meshward';

test('an ID splits into its trust domain and path, and prints as it came', () => {
  for (const [trustDomain, path] of [
    ['cluster.local', '/ns/shop/sa/orders'],
    ['a_b-1', ''],
    ['10.0.0.1', '/A/.../.a/_-'],
    ['a'.repeat(255), `/${'b'.repeat(2048 - 265)}`],
  ]) {
    const text = `spiffe://${trustDomain}${path}`;
    const id = SpiffeId.parse(text);
    assert.deepEqual([id.trustDomain, id.path, String(id), JSON.stringify(id)], [trustDomain, path, text, `"${text}"`]);
  }
});

test('what the standard forbids is refused, with the reason', () => {
  for (const [message, ...texts] of [
    [/must start with/, undefined, '', 'SPIFFE://a/b', 'spiffe:/a/b', ' spiffe://a/b'],
    [/trust domain is empty/, 'spiffe://', 'spiffe:///b'],
    [/a trust domain may hold only/, 'spiffe://A/b', 'spiffe://a:1/b', 'spiffe://u@a/b', 'spiffe://[::1]/b'],
    [/empty segment/, 'spiffe://a/', 'spiffe://a//b', 'spiffe://a/b/'],
    [/dot segment/, 'spiffe://a/.', 'spiffe://a/b/../c'],
    [/a path may hold only/, ...['?q', '#f', '%41', '\n', '\0', 'é', ','].map((end) => `spiffe://a/b${end}`)],
    [/longer than 255/, `spiffe://${'a'.repeat(256)}/b`],
    [/longer than 2048/, `spiffe://a/${'b'.repeat(2038)}`],
  ]) {
    for (const text of texts) assert.throws(() => SpiffeId.parse(text), { code: 'ERR_SPIFFE_ID_INVALID', message });
  }
});
