import assert from 'node:assert/strict';
import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { compile } from 'meshward';
import { Header } from '#dist/bytecode/format';
import { checksumOf } from '#dist/bytecode/layout';
import { meshward } from '../support/cli.mjs';
import { authorizationPolicy, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const MB = 1 << 20;
const POLICY = textOf([authorizationPolicy({ rules: [{ to: [{ operation: { paths: ['/open'] } }] }] })]);
const small = compile(POLICY);

// The manifest is JSON and comes last, so spaces after it make a valid file of any size.
const large = Buffer.alloc(65 * MB, ' ');
large.set(small);
large.writeUInt32LE(large.length, Header.LENGTH);
large.writeUInt32LE(checksumOf(large), Header.CHECKSUM);

const cwd = scratchFolder({
  'large.mwb': large,
  'huge.mwb': small,
  'huge.yaml': POLICY,
  'calls.jsonl': '{"path": "/open"}',
});
truncateSync(join(cwd, 'huge.mwb'), 256 * MB + 1);
truncateSync(join(cwd, 'huge.yaml'), 64 * MB + 1);

for (const [line, status, expected, input] of [
  ['check large.mwb -r calls.jsonl', 0, /^allow /],
  ['inspect - --json', 0, /"bytes":68157440,/, large],
  ['check huge.mwb -r calls.jsonl', 2, /huge.mwb: bytecode is over the limit of 256 MB/],
  ['inspect huge.mwb', 2, /huge.mwb: bytecode is over the limit of 256 MB/],
  ['check huge.yaml -r calls.jsonl', 2, /huge.yaml: the input is over the limit of 64 MB/],
]) {
  test(`bytecode has a higher limit than text: ${line}`, async () => {
    const result = await meshward(line.split(' '), { cwd, input });
    assert.match(result.stdout + result.stderr, expected);
    assert.equal(result.status, status);
  });
}
