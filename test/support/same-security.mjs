// Holds a snapshot that came from istiod against the one that the same policies give as files.
import assert from 'node:assert/strict';
import { Engine } from 'meshward';
import { encodeBytecode } from '#dist/bytecode/encode';
import { lowerTexts } from '#dist/policy/lower';
import { buildSnapshot } from '#dist/sources/build-snapshot';
import { mtlsModeAt, selectChain } from '#dist/sources/select-chain';
import { PROVIDER_HOST } from './example-mesh.mjs';
import { meshRequests, PORTS } from './mesh-requests.mjs';
import { requestsFor } from './requests.mjs';

const opa = ({ method }) => method === 'POST';
// Without several providers in use, istiod sends only a provider's service, not its name.
const providers = { opa, [PROVIDER_HOST]: opa };
const PEER_TESTS = { exact: (id, text) => id === text, prefix: (id, text) => id.startsWith(text) };

/** What the texts give a workload in this mesh, and requests that probe it: each rule's own, and `count` seeded ones. */
export function fromFiles(texts, { namespace, labels }, { mesh, seed = 1, count }) {
  const { trustDomain, trustDomainAliases, pathNormalization } = mesh;
  const options = {
    namespace,
    labels,
    trustDomain,
    trustDomainAliases,
    pathNormalization: pathNormalization?.normalization,
  };
  const files = texts.map((text, place) => ({ file: `${place}.yaml`, text }));
  const { ruleSet, authentication } = lowerTexts(files, options, () => {});
  const aimed = requestsFor([ruleSet]).map((request) => ({ ...request, local: { port: PORTS[0], ...request.local } }));
  return {
    snapshot: buildSnapshot(encodeBytecode(ruleSet, authentication), authentication),
    // Istio keeps this port for itself.
    requests: [...aimed, ...meshRequests({ seed, count, namespace })].filter(({ local }) => local.port !== 15006),
  };
}

/** What becomes of each request: a Decision, or the reason why its connection is closed. */
export function outcomesOf(snapshot, requests) {
  const engines = snapshot.programs.map(({ bytecode }) => Engine.load(bytecode, { providers }));
  const outcomes = requests.map((request) => {
    const id = request.peer?.principal;
    const chain = selectChain(snapshot, { ...request, transport: id === undefined ? 'raw' : 'tls' });
    if (chain?.serves !== (id === undefined ? 'plaintext' : 'mtls')) return { reason: 'wrong-transport' };
    const accepts = ({ kind, text }) => PEER_TESTS[kind](id, text);
    if (id !== undefined && chain.acceptedPeers?.length && !chain.acceptedPeers.some(accepts))
      return { reason: 'foreign-peer' };
    return engines[chain.program].check(request);
  });
  for (const engine of engines) engine.close();
  return JSON.parse(JSON.stringify(outcomes));
}

/** Compares TLS modes, token settings and whole decisions. Gives the outcomes. */
export function assertSameSecurity(fromIstiod, { snapshot, requests }) {
  for (const port of PORTS) assert.deepEqual(settingsAt(fromIstiod, port), settingsAt(snapshot, port));
  const [actual, expected] = [fromIstiod, snapshot].map((one) => outcomesOf(one, requests));
  for (const [place, request] of requests.entries()) {
    assert.deepEqual({ request, outcome: actual[place] }, { request, outcome: expected[place] });
  }
  return actual;
}

function settingsAt(snapshot, port) {
  const local = { port };
  const chains = ['tls', 'raw'].map((transport) => selectChain(snapshot, { local, transport }));
  const mode = mtlsModeAt(snapshot, local);
  const served = { STRICT: [chains[0]], PERMISSIVE: chains, DISABLE: [chains[1]] }[mode];
  return JSON.parse(JSON.stringify({ port, mode, jwt: served.map(({ program }) => snapshot.programs[program].jwt) }));
}
