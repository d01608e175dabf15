// Policies that test a form field and the caller's place, with a token that arrives in the form.
// Run it with: npm run build && npx tsx examples/credentials/main.mts
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { callerOf, policyFiles, Ward } from 'meshward';
import { formCredentials } from './form-credentials.mjs';

const ISSUER = 'https://id.example';

const { publicKey, privateKey } = await generateKeyPair('ES256');
const token = await new SignJWT({ iss: ISSUER, sub: 'clerk-7' })
  .setProtectedHeader({ alg: 'ES256' })
  .setExpirationTime('5m')
  .sign(privateKey);

// The issuer's key is new on each run, so the resource that holds it is too.
const folder = mkdtempSync(join(tmpdir(), 'meshward-'));
process.on('exit', () => rmSync(folder, { recursive: true }));
const authentication = {
  apiVersion: 'security.istio.io/v1',
  kind: 'RequestAuthentication',
  metadata: { name: 'clerks', namespace: 'shop' },
  spec: { jwtRules: [{ issuer: ISSUER, jwks: JSON.stringify({ keys: [await exportJWK(publicKey)] }) }] },
};
writeFileSync(join(folder, 'clerks.json'), JSON.stringify(authentication));

const ward = await Ward.start({
  workload: { namespace: 'shop', labels: { app: 'sales' } },
  policy: policyFiles([fileURLToPath(new URL('policy.yaml', import.meta.url)), folder]),
  identity: false,
  credentials: formCredentials(new Map([['127.0.0.1', 'north']])),
});
const server = ward.httpServer(async (request, response) => {
  const form = new URLSearchParams(String(Buffer.concat(await request.toArray())));
  response.end(`${callerOf(request).claims?.sub} sold ${form.get('item')}`);
});
const port = await ward.listen(server, '127.0.0.1:0');

for (const [what, form] of [
  ['own shop', `item=tea&shop=north&id_token=${token}`],
  ['another shop', `item=tea&shop=south&id_token=${token}`],
  ['two shops', `item=tea&shop=south&shop=north&id_token=${token}`],
  ['no token', 'item=tea&shop=north'],
  ['forged token', `item=tea&shop=north&id_token=${token.replace(/[^.]+$/, 'A'.repeat(86))}`],
]) {
  const response = await fetch(`http://127.0.0.1:${port}/sales`, { method: 'POST', body: new URLSearchParams(form) });
  console.log(`${what}: ${response.status} ${await response.text()}`);
}
await ward.close();
