import assert from 'node:assert/strict';
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { bundleFile, citadel, identityFiles, sds, workloadApi } from 'meshward';
import { defaultIdentitySource } from '#dist/identity/default-source';
import { ISTIO_POD } from '#dist/identity/istio-pod';
import { authority, identityPaths, withoutOpenssl } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { admit } from './peers.mjs';
import {
  certificateSecret,
  citadelServer,
  inline,
  ORDERS,
  rootsSecret,
  sdsServer,
  workloadServer,
  x509Reply,
} from './servers.mjs';

const skip = withoutOpenssl;
const root = authority();
const home = root.intermediate();
const [own, peer, other] = [1, 2, 3].map(() => home.issue(ORDERS));
const BLANKS = ['', '\n', ' \t\r\n', '\ufeff', Buffer.from('\ufeff\r\n', 'utf16le')];

function isRevoked(identity, svid = peer) {
  try {
    admit(identity, svid);
    return false;
  } catch (error) {
    assert.match(error.message, /revoked/);
    return true;
  }
}

async function agentWith(t, more) {
  const agent = await sdsServer(t, [certificateSecret(own), rootsSecret(own.roots, more)]);
  return { agent, source: sds({ address: agent.server.address }) };
}

const FOLLOWING_A_FILE = {
  identityFiles: (_t, crl) => identityFiles({ ...identityPaths(own), crl }),
  citadel: async (t, crl) => citadel({ ...(await citadelServer(t, { issuer: home })).options, crl }),
  sds: async (t, filename) => (await agentWith(t, { crl: { filename } })).source,
};

for (const [name, sourceOf] of Object.entries(FOLLOWING_A_FILE)) {
  describe(`the CRL file of ${name}`, { concurrency: true, skip }, () => {
    test('revokes nothing while blank, and applies once it is filled in', async (t) => {
      for (const blank of BLANKS) {
        const path = fileOf(blank);
        const seen = watching(t, await sourceOf(t, path));
        assert.equal(isRevoked(await seen.next()), false);
        assert.deepEqual(seen.errors, []);
        writeFileSync(path, home.revoke(peer));
        await seen.next(isRevoked);
      }
    });

    test('lifts nothing at any step of being written, and a whole list does', async (t) => {
      // As in Istio, each CA of the chain has a list.
      const [first, second] = [root.revoke(), home.revoke(peer)];
      const path = fileOf(first + second);
      const seen = watching(t, await sourceOf(t, path));
      await seen.next();
      for (const [step, fault] of [
        [() => writeFileSync(path, ''), /is empty, so the last revocations stay/],
        [() => writeFileSync(path, first.slice(0, 3)), /cut off/],
        [() => rmSync(path), /cannot read/],
        [() => writeFileSync(path, first + second.slice(0, 100)), /cut off/],
      ]) {
        step();
        await seen.nextError(({ message }) => fault.test(message));
      }
      const before = seen.updates.length;
      writeFileSync(path, first);
      await eventually(() => seen.updates.length > before);
      assert.ok(seen.updates.every((identity) => isRevoked(identity)));

      writeFileSync(path, first + home.revoke(other));
      assert.equal(isRevoked(await seen.next((identity) => isRevoked(identity, other))), false);
    });

    test('lifts nothing when it is cut between two lists of one CA', async (t) => {
      const path = fileOf(home.revoke() + home.revoke(peer));
      const seen = watching(t, await sourceOf(t, path));
      await seen.next();
      writeFileSync(path, home.revoke(other));
      assert.ok(isRevoked(await seen.next((identity) => isRevoked(identity, other))));
      writeFileSync(path, home.revoke(other) + home.revoke());
      await seen.next((identity) => !isRevoked(identity));
    });
  });
}

for (const [name, sourceOf] of Object.entries({
  identityFiles: (roots) => identityFiles({ ...identityPaths(own), roots }),
  bundleFile: (path) => bundleFile({ path, trustDomain: 'home.example' }),
})) {
  test(`the roots file of ${name} lifts nothing when it is cut before its CRL`, { skip }, async (t) => {
    const path = fileOf(root.cert + home.revoke(peer));
    const seen = watching(t, sourceOf(path));
    const next = () =>
      seen.next().then((value) => ({ ...own, certificateChain: own.cert, bundles: value.bundles ?? value }));
    await next();
    const roots = root.cert + authority().cert;
    writeFileSync(path, roots);
    assert.ok(isRevoked(await next()));
    writeFileSync(path, roots + home.revoke());
    assert.ok(!isRevoked(await next()));
  });
}

test('an inline CRL may be blank, and one that is cut off is NACKed', { skip }, async (t) => {
  for (const crl of [...BLANKS.map(inline), { inlineString: '' }, { filename: '' }, {}]) {
    const { agent, source } = await agentWith(t, { crl });
    const seen = watching(t, source);
    await seen.next();
    assert.deepEqual(seen.errors, []);
    const list = home.revoke(peer);
    agent.push(rootsSecret(own.roots, { crl: inline(list) }));
    assert.ok(isRevoked(await seen.next()));
    agent.push(rootsSecret(own.roots, { crl: inline(list.slice(0, -30)) }));
    assert.match((await seen.nextError()).message, /cut off/);
    assert.equal(seen.updates.length, 2);
  }
});

test('the Workload API may send a blank CRL among others', { skip }, async (t) => {
  const reply = x509Reply([own], { crls: [...BLANKS, home.revoke(peer)] });
  const agent = await workloadServer(t, { x509: (call) => call.write(reply) });
  assert.ok(isRevoked(await watching(t, workloadApi({ address: agent.server.address })).next()));
});

describe("a pod's istio-ca-crl ConfigMap", { skip }, () => {
  /** A new volume in place of the pod's. The function that it gives writes to it as the kubelet does. */
  function mountVolume(t) {
    const volume = scratchFolder();
    const original = { ...ISTIO_POD };
    t.after(() => Object.assign(ISTIO_POD, original));
    ISTIO_POD.crl = join(volume, 'ca-crl.pem');
    let version = 0;
    return (content) => {
      const folder = `..${++version}`;
      mkdirSync(join(volume, folder));
      if (content !== undefined) writeFileSync(join(volume, folder, 'ca-crl.pem'), content);
      symlinkSync(folder, join(volume, '..data_tmp'));
      renameSync(join(volume, '..data_tmp'), join(volume, '..data'));
      if (content === undefined) rmSync(ISTIO_POD.crl, { force: true });
      else if (version === 2) symlinkSync('..data/ca-crl.pem', ISTIO_POD.crl);
    };
  }

  test("is looked for where Istio's injection template mounts it", () => {
    assert.equal(ISTIO_POD.crl, '/var/run/secrets/istio/crl/ca-crl.pem');
  });

  for (const [name, sourceOf] of Object.entries({
    citadel: async (t) => citadel((await citadelServer(t, { issuer: home })).options),
    'sds, whose agent names no CRL yet': async (t) => (await agentWith(t)).source,
    'the default source, on mounted certificates'() {
      const folder = scratchFolder({ 'cert-chain.pem': own.cert, 'key.pem': own.key, 'root-cert.pem': own.roots });
      ISTIO_POD.certificateFolders = [folder];
      return defaultIdentitySource({}, (path) => dirname(path) === folder);
    },
    'the default source, on a gRPC bootstrap'() {
      const { cert, key, roots } = identityPaths(own);
      const config = { certificate_file: cert, private_key_file: key, ca_certificate_file: roots };
      const bootstrap = { certificate_providers: { default: { plugin_name: 'file_watcher', config } } };
      return defaultIdentitySource({ GRPC_XDS_BOOTSTRAP_CONFIG: JSON.stringify(bootstrap) });
    },
  })) {
    test(`may be absent, appear empty, be filled in and be deleted under ${name}`, async (t) => {
      const write = mountVolume(t);
      write(undefined);
      const seen = watching(t, await sourceOf(t));
      assert.equal(isRevoked(await seen.next()), false);
      write('');
      write(home.revoke(peer));
      await seen.next(isRevoked);
      assert.deepEqual(seen.errors, []);
      write(undefined);
      assert.match((await seen.nextError()).message, /the last revocations stay/);
      assert.ok(isRevoked(seen.updates.at(-1)));
    });
  }

  test('must be there once the agent names it', async (t) => {
    mountVolume(t)(undefined);
    const { agent, source } = await agentWith(t);
    const seen = watching(t, source);
    await seen.next();
    agent.push(rootsSecret(own.roots, { crl: { filename: ISTIO_POD.crl } }));
    assert.match((await seen.nextError()).message, /cannot read .*ca-crl.pem.*mount the ConfigMap istio-ca-crl/);
  });
});
