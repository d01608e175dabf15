import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { ResourceReader } from '#dist/control-plane/listener/resource-reader';
import { onceEach } from '#dist/policy/problems';
import { readPolicies } from '#dist/policy/read';
import { allowPaths } from '../support/control-plane.mjs';
import { authorizationPolicy, textOf } from '../support/policies.mjs';

const bytesOf = (texts) => texts.map(({ file, text }) => ({ file, bytes: Buffer.from(text) }));

function outcomeOf(read) {
  const warnings = [];
  try {
    return { resources: read(onceEach(({ message }) => warnings.push(message))), warnings };
  } catch ({ message }) {
    return message;
  }
}

test('after any run of edits, the reader gives what a first reading gives', () => {
  const contents = fc.constantFrom(
    textOf([allowPaths('orders', '/a')]),
    textOf([allowPaths('orders', '/b')]),
    textOf([allowPaths('orders', '/a'), allowPaths('billing', '/a')]),
    textOf([authorizationPolicy({ action: 'DENY', rules: [{}] }, { name: 'shut' })]),
    textOf([authorizationPolicy({ rulez: [] })]),
    'apiVersion: v1\nkind: Service\nmetadata: {name: orders}\n',
    '# nothing\n',
    undefined,
  );
  const edits = fc.array(fc.tuple(fc.constantFrom('a.yaml', 'b.yaml', 'c.yaml'), contents), { minLength: 8 });
  const property = fc.property(edits, (run) => {
    const [reader, folder] = [new ResourceReader(), new Map()];
    for (const [name, content] of run) {
      folder.set(name, content);
      const texts = [...folder].flatMap(([file, text]) => (text === undefined ? [] : [{ file, text }]));
      assert.deepEqual(
        outcomeOf((warn) => reader.read(bytesOf(texts), warn)),
        outcomeOf((warn) => readPolicies(texts, warn).resources),
      );
    }
  });
  fc.assert(property, { seed: 5, numRuns: 60 });
});

test('unchanged files are not parsed again, and still count towards the limit on rules', () => {
  const [a, b] = bytesOf(
    ['a', 'b'].map((name) => ({
      file: name,
      text: JSON.stringify(authorizationPolicy({ rules: Array(50_001).fill({}) }, { name })),
    })),
  );
  const reader = new ResourceReader();
  const read = (...files) => reader.read(files, () => {});
  assert.equal(read(a)[0], read({ ...a, bytes: Buffer.from(a.bytes) })[0]);
  assert.throws(() => read(a, b), { code: 'ERR_LIMIT_EXCEEDED' });
});
