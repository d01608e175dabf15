// Every code sample of the manual is compiled, and run where it needs no mesh or cluster.
import assert from 'node:assert/strict';
import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { after, test } from 'node:test';
import { compile } from 'meshward';
import { readConfig } from '#dist/control-plane/config/config';
import { meshward, startMeshward } from '../support/cli.mjs';
import { CHECKOUT, PAGES, samplesOf, stepsOf } from '../support/manual.mjs';
import { authority } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { makeIssuer } from '../support/tokens.mjs';

/** test/cli/tools-manual.test.mjs and test/package/getting-started.test.mjs run these pages' transcripts. */
const TRANSCRIPTS_RUN_ELSEWHERE = ['docs/tools.md', 'docs/getting-started.md'];
/** A sample that imports nothing else from meshward opens no socket. */
const OFFLINE_EXPORTS = ['compile', 'Engine', 'explain', 'MeshwardError', 'PolicyError'];

const samples = PAGES.flatMap(samplesOf);
const firstOf = (page, language) => samples.find((one) => one.page === page && one.language === language).text;
const POLICY = firstOf('docs/policies.md', 'yaml');
const CONFIG = firstOf('docs/control-plane.md', 'yml');
const { issuer, jwks } = await makeIssuer();

/** The files that the samples speak of. A page's own first policy is its orders.yaml. */
function folderFor(page) {
  const roots = authority().issue('spiffe://partner.example/a').roots;
  return scratchFolder({
    'orders.yaml': samples.find((one) => one.page === page && one.language === 'yaml')?.text ?? POLICY,
    'orders.mwb': compile(POLICY),
    ...Object.fromEntries(['policies', 'old', 'new'].map((folder) => [`${folder}/orders.yaml`, POLICY])),
    'calls.jsonl': '{"path": "/shop.Orders/Get"}\n',
    'mesh.yaml': JSON.stringify({ issuers: [{ issuer, jwks, audiences: ['istio-ca'] }], entries: [] }),
    'partner-root.pem': roots,
  });
}

// Inside the checkout, `meshward` and the libraries resolve as they do in an application.
mkdirSync(join(CHECKOUT, 'build'), { recursive: true });
const programs = mkdtempSync(join(CHECKOUT, 'build/samples-'));
after(() => rmSync(programs, { recursive: true }));
const stemOf = ({ name }) => name.replace(/\W+/g, '-');
let compilerOutput;

/** One run of the compiler serves every sample. */
function compileAll() {
  for (const sample of samples.filter(({ language }) => language === 'ts')) {
    writeFileSync(join(programs, `${stemOf(sample)}.mts`), sample.text);
  }
  const compilerOptions = { rootDir: '.', outDir: '.', declaration: false };
  const config = { extends: '../../tsconfig.json', compilerOptions, include: ['*.mts'], exclude: [] };
  writeFileSync(join(programs, 'tsconfig.json'), JSON.stringify(config));
  const tsc = join(CHECKOUT, 'node_modules/typescript/bin/tsc');
  const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, '--pretty', 'false'], { cwd: programs });
  return { status, text: `${stdout}${stderr}` };
}

async function runCommand(args, options) {
  if (args[0] === 'control-plane') return serve(args, options);
  const brief = args[0] === 'bench' ? ['--seconds', '0.02'] : [];
  const result = await meshward([...args, ...brief], options);
  assert.ok(result.status === 0 || (result.status === 1 && result.stdout), `${args.join(' ')}: ${result.stderr}`);
  return result;
}

async function serve(args, { cwd }) {
  const child = startMeshward(
    args.map((word) => word.replace(/^\S*:\d+$/, '127.0.0.1:0')),
    { cwd },
  );
  const closed = once(child, 'close');
  let isListening = false;
  for await (const line of createInterface(child.stdout)) {
    isListening = line.startsWith('listening on ');
    if (isListening) break;
  }
  child.kill();
  await closed;
  assert.ok(isListening, `${args.join(' ')} did not start`);
}

/** Runs the meshward commands of a pipeline. Any other, such as `helm template`, is taken to print a policy. */
async function runPipeline(line, cwd) {
  let result;
  for (const command of line.split(' | ')) {
    const [, args] = /^(?:npx )?meshward (.*)/.exec(command.trim()) ?? [];
    const words = args?.match(/'[^']*'|\S+/g).map((word) => word.replace(/^'(.*)'$/, '$1'));
    result = words ? await runCommand(words, { cwd, input: result?.bytes }) : { bytes: POLICY };
  }
  return result?.stdout;
}

const CHECKS = {
  ts(sample) {
    compilerOutput ??= compileAll();
    const errors = compilerOutput.text.split('\n').filter((line) => line.startsWith(`${stemOf(sample)}.mts`));
    assert.deepEqual(errors, []);
    if (!/^\S+\.mts\(/m.test(compilerOutput.text)) assert.equal(compilerOutput.status, 0, compilerOutput.text);

    const imported = /import \{([^}]*)\} from 'meshward(?:\/engine)?'/.exec(sample.text)?.[1].split(',');
    const isOffline = imported?.every((name) => /^\s*type /.test(name) || OFFLINE_EXPORTS.includes(name.trim()));
    if (!isOffline) return;
    const main = join(programs, `${stemOf(sample)}.mjs`);
    const printed = execFileSync(process.execPath, [main], { cwd: folderFor(sample.page), encoding: 'utf8' });
    const promised = Array.from(sample.text.matchAll(/console\.log\(.*\); \/\/ (.*\n)/g), ([, line]) => line);
    if (promised.length > 0) assert.equal(printed, promised.join(''));
  },

  yaml({ text }) {
    const warnings = [];
    compile(text, { onWarning: ({ message }) => warnings.push(message) });
    // A sample may be about authentication alone.
    assert.deepEqual(
      warnings.filter((message) => !message.startsWith('no AuthorizationPolicy selects')),
      [],
    );
  },

  /** YAML that is no policy: a test suite, or the control plane's config or a part of it. */
  async yml({ page, text }) {
    const cwd = folderFor(page);
    if (/^cases:/m.test(text)) {
      writeFileSync(join(cwd, 'suite.yaml'), text);
      assert.equal((await runCommand(['test', 'suite.yaml'], { cwd })).status, 0);
    } else {
      const file = join(cwd, 'mesh.yaml');
      readConfig(file, [{ file, bytes: Buffer.from(/^issuers:/m.test(text) ? text : CONFIG + text) }]);
    }
  },

  json: ({ text }) => void JSON.parse(text),

  async sh({ page, text }) {
    const syntax = spawnSync('sh', ['-n'], { input: text, encoding: 'utf8' });
    if (syntax.error?.code !== 'ENOENT') assert.equal(syntax.status, 0, syntax.stderr);
    const cwd = folderFor(page);
    const lines = text
      .replace(/ +# .*/g, '')
      .replace(/(\|)\n|\\\n/g, '$1')
      .split('\n');
    for (const line of lines) await runPipeline(line, cwd);
  },

  /** `cat` shows a file that the next command reads. */
  async console(sample) {
    const cwd = folderFor(sample.page);
    for (const { command, output } of stepsOf(sample)) {
      if (command.startsWith('cat ')) writeFileSync(join(cwd, command.slice(4)), output);
      else assert.equal(await runPipeline(command, cwd), output);
    }
  },
};

for (const sample of samples) {
  const { name, page, language } = sample;
  // `text` is for diagrams and messages.
  if (language === 'text' || (language === 'console' && TRANSCRIPTS_RUN_ELSEWHERE.includes(page))) continue;
  test(`${name} (${language})`, async () => {
    assert.ok(
      Object.hasOwn(CHECKS, language),
      `mark the sample as text, or as one of ${Object.keys(CHECKS).join(', ')}`,
    );
    await CHECKS[language](sample);
  });
}

test('docs/cli.md names every command, and every flag of those that it covers', async () => {
  const page = readFileSync(join(CHECKOUT, 'docs/cli.md'), 'utf8');
  const { stdout } = await meshward(['--help']);
  const commands = Array.from(stdout.matchAll(/^ {2}([a-z-]+) \[options\]/gm), ([, command]) => command);
  assert.ok(commands.includes('bench'));
  assert.deepEqual(
    commands.filter((command) => !page.includes(`\`${command}`)),
    [],
  );
  for (const command of commands.filter((name) => page.includes(`\n## ${name}\n`))) {
    const flags = (await meshward([command, '--help'])).stdout.match(/--[a-z-]+/g);
    assert.deepEqual(
      flags.filter((flag) => !page.includes(flag)),
      [],
      command,
    );
  }
});
