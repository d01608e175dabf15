// Follows docs/getting-started.md from an empty folder, with the README's server. It needs OpenSSL 3 and curl.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { test } from 'node:test';
import { samplesOf, stepsOf } from '../support/manual.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { freePort } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import { pack, run } from './programs.mjs';

test('a new user gets what the guide says', async (t) => {
  const [{ tarball }, port] = await Promise.all([pack(), freePort()]);
  const adapt = (text) => text.replace(`path/to/${basename(tarball)}`, tarball).replaceAll(':8443', `:${port}`);
  const folder = scratchFolder();
  const shell = (text) => run(folder, 'sh', '-ec', `export no_proxy=localhost,$no_proxy\n${adapt(text)}`);
  const samples = (wanted) => samplesOf('docs/getting-started.md').filter(({ language }) => language === wanted);

  for (const { text } of samples('sh')) await shell(text);
  const [{ text: policy }] = samples('yaml');
  const savePolicy = (text) => writeFileSync(join(folder, 'policies/orders.yaml'), text);
  savePolicy(policy);
  const main = samplesOf('README.md').find(({ language }) => language === 'ts');
  writeFileSync(join(folder, 'server.mjs'), adapt(main.text));
  const server = spawn(process.execPath, ['server.mjs'], { cwd: folder, stdio: ['ignore', 'ignore', 'inherit'] });
  t.after(() => server.kill());

  const steps = samples('console').flatMap(stepsOf);
  const [asFront, asAds] = steps.map(({ command }) => command);
  await eventually(() => shell(asFront).catch(() => false));
  for (const { command, output } of steps) {
    const shown = output.trimEnd().split('\n');
    assert.deepEqual((await shell(command)).split('\n').slice(0, shown.length), shown);
  }

  savePolicy(policy.replace('sa/front]', 'sa/front, cluster.local/ns/web/sa/ads]'));
  await eventually(async () => (await shell(asAds)) === 'hello, spiffe://cluster.local/ns/web/sa/ads\n');
});
