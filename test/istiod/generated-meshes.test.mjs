// In seeded meshes, real calls get the same answer through xds(), kubernetes() and files as the settings ask for.
import assert from 'node:assert/strict';
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { after, test } from 'node:test';
import { isDeepStrictEqual } from 'node:util';
import { SignJWT } from 'jose';
import { kubernetes, policyFiles } from 'meshward';
import { runs } from '../engine/rule-sets.mjs';
import { PROVIDER } from '../support/example-mesh.mjs';
import { authority } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import {
  expectedOf,
  generatedMeshes,
  istiodSettingsOf,
  meshResourcesOf,
  podOf,
  policiesOf,
} from './generated-meshes.mjs';
import { startIstiodOnKubernetes, yamlOf } from './istiod.mjs';
import { sharedCluster } from './kubernetes.mjs';
import { serveAs, variablesOf, xdsIn } from './pod-ward.mjs';

const XFCC = 'x-forwarded-client-cert';
const PATIENCE_MS = 15_000;
const issuer = 'https://id.example';
const signer = authority().issue(undefined, { keyType: 'rsa' });
const KEYS = {
  jwks: { keys: [{ ...createPublicKey(signer.key).export({ format: 'jwk' }), kid: 'one' }] },
  certificates: { one: signer.cert },
};
const token = await new SignJWT({ iss: issuer, sub: 'u1' })
  .setProtectedHeader({ alg: 'RS256', kid: 'one' })
  .sign(createPrivateKey(signer.key));
const gate = ({ method }) => method === 'GET';

const PROBES = {
  selector: (server) => server.statusOf('/selected'),
  revision: (server) => server.statusOf('/revised'),
  trustDomain: (server) => server.statusOf('/front'),
  normalization: async (server) => (await server.call('/a//b')).json?.url,
  provider: (server) => Promise.all(['GET', 'PUT'].map((method) => server.statusOf('/custom', { method }))),
  plaintext: (server) => server.statusOf('/', { svid: undefined }),
  token: (server) => server.statusOf('/', { headers: { authorization: `Bearer ${token}` } }),
  envoyFilter: (server) => server.statusOf('/patched'),
  async clientCert(server) {
    const seen = (await server.call('/', { headers: { [XFCC]: 'URI=forged' } })).json[XFCC] ?? '';
    return { keepsPeers: seen.includes('forged'), addsOurs: seen.includes('Hash=') };
  },
};

const counts = { meshes: 0, pods: 0, relabellings: 0, probes: 0, warnedOfPod: 0 };

/** The probes that do not get what they should. */
async function departuresOf(server, expected) {
  const departures = [];
  for (const [name, wanted] of Object.entries(expected)) {
    const actual = await PROBES[name](server);
    if (!isDeepStrictEqual(actual, wanted)) departures.push(`${name}: ${JSON.stringify(actual)}`);
  }
  return departures;
}

async function checkPod(t, { mesh, istiod, policies }, settings, pod) {
  const findings = [];
  const note = (what, departures) => findings.push(...departures.map((departure) => `${what}, ${departure}`));
  const check = async (what, server, expected) => {
    counts.probes += Object.keys(expected).length;
    note(what, await departuresOf(server, expected));
  };
  const serve = (source, workload, providerName) =>
    serveAs(t, istiod, pod, source, {
      workload: { namespace: pod.namespace, ...workload },
      trustDomain: mesh.trustDomain,
      providers: { [providerName]: gate },
      startTimeoutMs: PATIENCE_MS,
    });
  const { anySource, throughXds } = expectedOf(mesh, settings, settings.tier);

  const sources = {
    files: policyFiles(scratchFolder({ 'all.yaml': yamlOf(policies) })),
    kubernetes: kubernetes({ kubeconfig: istiod.cluster.kubeconfig }),
  };
  for (const [name, source] of Object.entries(sources)) {
    await check(
      name,
      await serve(source, { labels: pod.labels, pathNormalization: mesh.normalization }, 'gate'),
      anySource,
    );
  }

  const env = {
    ...variablesOf(pod),
    ...(!settings.hasPodName && { POD_NAME: undefined }),
    ...(settings.knowsCluster && { ISTIO_META_CLUSTER_ID: mesh.clusterId }),
    ISTIO_META_TEAM: settings.team,
  };
  const isFound = settings.hasPodName || settings.hasBoundToken;
  // Where istiod can push a relabelling, nothing else may bring it.
  const isPushed = settings.knowsCluster || (mesh.clusterId === 'Kubernetes' && settings.hasService);
  const source = await xdsIn(istiod, pod, env, {
    bound: settings.hasBoundToken,
    ignoredFilters: ['extensions.istio.io/*'],
    labelRefreshMs: isPushed ? 0 : 1000,
  });
  const labels = settings.passesLabels ? pod.labels : undefined;
  const server = await serve(source, { labels }, settings.providerName).catch(({ message }) =>
    note('xds', [`start: ${message}`]),
  );
  if (!server?.ward) return findings;
  if (!isFound && !labels) {
    counts.warnedOfPod++;
    if (!server.heard.warning.some((text) => text.includes('POD_NAME'))) note('xds', ['warning: none of the pod']);
    return findings;
  }
  await check('xds', server, throughXds);
  if (isFound) {
    if (server.knowsPort(8080) !== settings.hasService) note('xds', ["port: not as the Service's"]);
    counts.relabellings++;
    await istiod.cluster.relabel(pod, { tier: settings.nextTier });
    const { selector, plaintext } = expectedOf(mesh, settings, settings.nextTier).throughXds;
    const follows = async () => (await departuresOf(server, { selector, plaintext })).length === 0;
    await eventually(follows, 'the relabelling', PATIENCE_MS).catch(() => note('xds', ['relabelling: not followed']));
  }
  return findings;
}

const search = runs(3);
for (const [place, mesh] of generatedMeshes(search).entries()) {
  test(`mesh ${place} of seed ${search.seed}`, async (t) => {
    const cluster = await sharedCluster();
    const keys = await serveKeys(t, { jwks: JSON.stringify(KEYS[mesh.keyFormat]) });
    const keyServer = { issuer, keysPort: Number(new URL(keys.url).port) };
    const policies = policiesOf(mesh, keyServer);
    const pods = mesh.pods.map((settings, index) => podOf(mesh, settings, index));
    for (const pod of [PROVIDER, ...pods]) await cluster.addPod(t, pod);
    await cluster.apply(t, ...policies, ...meshResourcesOf(mesh, keyServer));
    const istiod = await startIstiodOnKubernetes(t, istiodSettingsOf(mesh));

    const findings = await Promise.all(
      pods.map((pod, index) => checkPod(t, { mesh, istiod, policies }, mesh.pods[index], pod)),
    );
    counts.meshes++;
    counts.pods += pods.length;
    for (const finding of findings.flat()) t.diagnostic(`finding: ${finding}`);
    assert.equal(findings.flat().length, 0, JSON.stringify(mesh));
  });
}

after(() => console.log(JSON.stringify(counts)));
