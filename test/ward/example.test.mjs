import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { loadAll } from 'js-yaml';

test('examples/credentials prints its verdicts and exits', () => {
  const main = fileURLToPath(new URL('../../examples/credentials/main.mts', import.meta.url));
  assert.deepEqual(execFileSync(process.execPath, ['--import', 'tsx', main], { encoding: 'utf8' }).split('\n'), [
    'own shop: 200 clerk-7 sold tea',
    'another shop: 403 RBAC: access denied',
    'two shops: 403 RBAC: access denied',
    'no token: 403 RBAC: access denied',
    'forged token: 401 Jwt verification fails',
    '',
  ]);
});

test('the example Deployment lets istiod find the pod, and mounts the revocation list as optional', () => {
  const [deployment] = loadAll(
    readFileSync(new URL('../../examples/kubernetes/deployment.yaml', import.meta.url), 'utf8'),
  );
  const { containers, volumes } = deployment.spec.template.spec;
  const [{ env, volumeMounts }] = containers;
  const named = (list, name) => list.find((entry) => entry.name === name);
  assert.equal(named(env, 'POD_NAME').valueFrom.fieldRef.fieldPath, 'metadata.name');
  assert.equal(named(env, 'POD_NAMESPACE').valueFrom.fieldRef.fieldPath, 'metadata.namespace');
  const { name } = volumeMounts.find(({ mountPath }) => mountPath === '/var/run/secrets/istio/crl');
  assert.deepEqual(named(volumes, name).configMap, { name: 'istio-ca-crl', optional: true });
});
