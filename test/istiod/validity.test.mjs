import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MeshwardError } from '#dist/errors';
import { lower, resource } from '../support/policies.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { borderlinePolicies } from './borderline-policies.mjs';
import { startIstiod } from './istiod.mjs';

/** Our reasons for refusing a resource that istiod takes. docs/interop.md explains them. */
const STRICTER = [
  /unknown field "(not_principals|principal)"/,
  /unknown key "request.headersx"/,
  /a name in brackets must not be empty/,
  /\.(from|to): must not be empty/,
  /\.(action|mode): unknown value "\d"/,
  /"fe80::1%eth0" is not an IP address/,
  /a path template must start with \//,
  /a path template has at most 256 characters/,
  /only one of "jwks" and "jwksUri"/,
  /with a key that has a "kty"/,
  /"a b" is not a header name/,
];

function ourObjectionTo(policy) {
  try {
    lower(policy, { namespace: 'shop', labels: { a: 'b' } });
  } catch (error) {
    if (!(error instanceof MeshwardError)) throw error;
    return error.message;
  }
}

test('we refuse each resource that istiod refuses, and others only for a listed reason', async (t) => {
  const istiod = await startIstiod(t);
  const verdicts = [];
  for (const [kind, spec, annotations] of borderlinePolicies(await serveKeys(t, await makeIssuer()))) {
    const policy = resource(kind, spec, { annotations });
    verdicts.push({
      policy: JSON.stringify(policy),
      theirs: await istiod.objectionTo(policy),
      ours: ourObjectionTo(policy),
    });
  }
  const refused = verdicts.filter(({ theirs }) => theirs);
  const stricter = verdicts.filter(({ theirs, ours }) => ours && !theirs);
  assert.deepEqual(
    {
      laxer: refused.filter(({ ours }) => !ours),
      unlisted: stricter.filter(({ ours }) => !STRICTER.some((reason) => reason.test(ours))),
      outdated: STRICTER.filter((reason) => !stricter.some(({ ours }) => reason.test(ours))),
    },
    { laxer: [], unlisted: [], outdated: [] },
  );
  t.diagnostic(`${verdicts.length} resources: ${refused.length} refused by both, ${stricter.length} by us alone`);
});
