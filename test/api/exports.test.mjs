// A name in these lists is a promise to users. Adding one is a decision, and removing one breaks their programs.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { test } from 'node:test';

const require = createRequire(import.meta.url);
const words = (text) => text.trim().split(/\s+/);

const ENGINE = {
  values: words('Engine MeshwardError'),
  types: words(`
    Call Claims Connection ConnectionInfo Decision DryRunResult Endpoint EngineOptions ErrorCode NamedValues Peer
    Providers Reason Request RuleName`),
};

const MAIN = {
  values: words(`
    ${ENGINE.values.join(' ')}
    compile explain PolicyError
    Ward callerOf
    policyFiles xds kubernetes
    identityFiles citadel sds workloadApi bundleFile bundleEndpoint clientCredentials SpiffeId verifyJwtSvid`),
  types: words(`
    ${ENGINE.types.join(' ')}
    CompileOptions PolicyInput PolicyOptions PolicyText Diagnostic SourcePosition
    RuleFrontEnd FrontEndCondition FrontEndContext FrontEndRule FrontEndRules FrontEndStage
    Comparison ExplainOptions ExplainedRule Explanation LocatedRule
    WardOptions WardEvents WardStatus ListenerStatus SourceStatus Caller CallEvent RefusedConnection
    HttpServerOptions ClientOptions Http2Options
    CredentialFactory Credentials CustomProvider HookContext Refusal RefusalShaper
    PolicySource PolicyContext PolicySubscription SecuritySnapshot Workload Subscriber Subscription
    PolicyFilesOptions XdsOptions KubernetesOptions
    Identity IdentitySource TokenSource TrustSource TrustBundle RevocationList JwtSvid JwtSvidOptions WorkloadApi
    IdentityFilesOptions CitadelOptions SdsOptions WorkloadApiOptions BundleFileOptions BundleEndpointOptions
    ClientCredentialsOptions`),
};

/** The values and types that a module's declarations export. */
function declaredBy(url) {
  const text = readFileSync(new URL(url.href.replace(/\.js$/, '.d.ts')), 'utf8');
  return (text.match(/^export .*/gm) ?? []).flatMap((line) => {
    const [, everything] = /^export \* from '(.*)';$/.exec(line) ?? [];
    if (everything) return declaredBy(new URL(everything, url));
    const [, list, declared] = /^export (?:(?:type )?\{(.*)\}|(?:declare )?\w+ (\w+))/.exec(line) ?? assert.fail(line);
    return declared ?? list.match(/\w+(?=\s*(,|$))/g) ?? [];
  });
}

for (const [entry, { values, types }] of Object.entries({ meshward: MAIN, 'meshward/engine': ENGINE })) {
  test(`${entry} exports these values, to require and to import`, async () => {
    assert.deepEqual(Object.keys(require(entry)).sort(), values.toSorted());
    const addedByNode = ['default', '__esModule', 'module.exports'];
    const imported = Object.keys(await import(entry)).filter((name) => !addedByNode.includes(name));
    assert.deepEqual(imported.sort(), values.toSorted());
  });

  test(`${entry} declares those, and these types`, () => {
    assert.deepEqual(declaredBy(new URL(import.meta.resolve(entry))).sort(), [...values, ...types].sort());
  });
}

test('there is no other entry point', () => {
  assert.deepEqual(Object.keys(require('meshward/package.json').exports), ['.', './engine', './package.json']);
});
