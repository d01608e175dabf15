// Labels that istiod selects by, beside a selector's: the revision, and the pod's topology.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { compile } from 'meshward';
import { authorizationPolicy, resource, textOf } from '../support/policies.mjs';
import { eventually } from '../support/wait.mjs';
import { ApiServer } from './api-server.mjs';
import { allow, allowedBy, allWatched, follow, podOf, WORKLOAD } from './following.mjs';

const REVISION = 'istio.io/rev';
const ZONE = 'topology.kubernetes.io/zone';
const of = (revision, name = revision) => ({ name, labels: { [REVISION]: revision } });
const labelled = (labels) => ({ ...WORKLOAD, labels: { ...WORKLOAD.labels, ...labels } });

const SOURCES = {
  files(_, policies, workload) {
    const warnings = [];
    const bytecode = compile(textOf(policies), { ...workload, onWarning: ({ message }) => warnings.push(message) });
    return { allowed: allowedBy({ programs: [{ bytecode }] }), warnings };
  },
  async kubernetes(t, policies, workload) {
    const { next, warnings } = follow(t, podOf(await ApiServer.start(t, policies)).cluster, { workload });
    return { allowed: allowedBy(await next()), warnings };
  },
};

for (const [name, select] of Object.entries(SOURCES)) {
  const policies = [allow('/a', { name: 'all' }), allow('/b', of('stable')), allow('/c', of('canary'))];

  test(`${name}: a revision keeps out the resources of any other`, async (t) => {
    for (const [workload, allowed] of [
      [{ ...WORKLOAD, revision: 'stable' }, '/a /b'],
      [labelled({ [REVISION]: 'canary' }), '/a /c'],
      [{ ...labelled({ [REVISION]: 'canary' }), revision: 'default' }, '/a'],
    ]) {
      assert.deepEqual(await select(t, policies, workload), { allowed, warnings: [] });
    }
    const { allowed } = await select(t, [policies[0], allow('/b', of('', 'blank'))], {
      ...WORKLOAD,
      revision: 'stable',
    });
    assert.equal(allowed, '/a');
  });

  test(`${name}: with no revision, each labelled resource applies with a warning`, async (t) => {
    const { allowed, warnings } = await select(t, policies, WORKLOAD);
    assert.deepEqual([allowed, warnings.length], ['/a /b /c', 2]);
    for (const warning of warnings) assert.match(warning, /istio\.io\/rev: "(stable|canary)".*set workload\.revision/);
  });

  test(`${name}: a restriction that only the pod's label keeps out is warned of, as that may be a tag`, async (t) => {
    const strict = resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }, of('1-30'));
    const { warnings } = await select(t, [policies[0], strict], labelled({ [REVISION]: 'prod' }));
    assert.equal(warnings.length, 1);
    assert.match(warnings[0], /^PeerAuthentication shop\/1-30 .* "prod" is a tag/);
  });

  test(`${name}: a selector on a topology label that the workload lacks is warned of`, async (t) => {
    const closed = (app) =>
      authorizationPolicy(
        { selector: { matchLabels: { app, [ZONE]: 'a' } }, action: 'DENY', rules: [{}] },
        { name: app },
      );
    const all = [policies[0], closed('orders'), closed('billing')];
    const { allowed, warnings } = await select(t, all, WORKLOAD);
    assert.deepEqual([allowed, warnings.length], ['/a', 1]);
    assert.match(warnings[0], /shop\/orders does not apply, but may in the mesh: .*topology\.kubernetes\.io\/zone/);
    assert.deepEqual(await select(t, all, labelled({ [ZONE]: 'a' })), { allowed: '', warnings: [] });
    assert.deepEqual(await select(t, all, labelled({ [ZONE]: 'b' })), { allowed: '/a', warnings: [] });
  });
}

test('a change of revision label applies, and a new doubt is reported though no rule changes', async (t) => {
  const api = await ApiServer.start(t, [allow('/a', { name: 'all' }), allow('/b', of('stable', 'moved'))]);
  const seen = follow(t, podOf(api).cluster, { workload: { ...WORKLOAD, revision: 'stable' } });
  await seen.allows('/a /b');
  await allWatched(api);
  api.apply(allow('/b', of('canary', 'moved')));
  await seen.allows('/a');
  for (const [count, name] of ['first', 'second'].entries()) {
    api.apply(authorizationPolicy({ selector: { matchLabels: { [ZONE]: 'a' } } }, { name }));
    await eventually(() => seen.warnings.length > count);
  }
  assert.deepEqual(
    seen.warnings.map((warning) => warning.split(' ')[1]),
    ['shop/first', 'shop/second'],
  );
});
