import assert from 'node:assert/strict';
import { test } from 'node:test';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { Engine } from 'meshward/engine';
import { encodeBytecode } from '#dist/bytecode/encode';
import { listBytecode } from '#dist/bytecode/listing';
import { is, PATH, ruleSetOf, runs, stageOf } from './rule-sets.mjs';
import { providers, request, ruleSet } from './trees.mjs';

const small = () => Buffer.from(encodeBytecode(ruleSetOf([stageOf('ALLOW', [is(PATH, 'exact', '/a')])])));
const refused = (message) => ({ code: 'ERR_BYTECODE_INVALID', message });

function repaired(file) {
  file.writeUInt32LE(crc32(file.subarray(16)), 12);
  return file;
}

test('what is not bytecode is refused with its cause', () => {
  const later = small();
  later.writeUInt32LE(2, 4);
  const cases = [
    [new Uint8Array(), /the file is empty/],
    [Buffer.from('kind: AuthorizationPolicy'), /compile policies first/],
    [Buffer.from(small().toString('utf8')), /as binary, not as text/],
    [small().subarray(0, 20), /cut short/],
    [Buffer.concat([small(), Buffer.from('\n')]), /its header says/],
    [later, /format version 2.*upgrade meshward/],
    ['text', /takes a Uint8Array/],
    [undefined, /takes a Uint8Array/],
  ];
  for (const [input, message] of cases) assert.throws(() => Engine.load(input), refused(message));
});

test('every flipped bit and every cut is noticed', () => {
  const file = small();
  for (let at = 0; at < file.length; at++) {
    assert.throws(() => Engine.load(file.subarray(0, at)), refused(/bytecode/));
    for (let bit = 0; bit < 8; bit++) {
      file[at] ^= 1 << bit;
      assert.throws(() => Engine.load(file), refused(/bytecode/));
      file[at] ^= 1 << bit;
    }
  }
});

test('bytecode loads from any offset, and the engine keeps its own copy', () => {
  const file = small();
  for (const memory of [new ArrayBuffer(file.length + 3), new SharedArrayBuffer(file.length + 3)]) {
    const view = new Uint8Array(memory, 3);
    view.set(file);
    const engine = Engine.load(view);
    view.fill(0);
    assert.deepEqual([engine.check({ path: '/a' }).allowed, engine.check({ path: '/b' }).allowed], [true, false]);
  }
});

test('mutated bytecode with a repaired checksum never traps, hangs or harms another engine', () => {
  const files = fc.sample(ruleSet, { ...runs(1), numRuns: 40 }).map((rules) => encodeBytecode(rules));
  const requests = fc.sample(request, { ...runs(1), numRuns: 200 });
  const neighbour = Engine.load(small()).connect();
  const word = fc.constantFrom(0, 1, 2, 48, 255, 256, 0xffff, 0x10000, 0x7fffffff, 0x80000000, 0xffffffff);
  const place = fc.noBias(fc.nat(2 ** 24));
  const edit = fc.oneof(
    fc.record({ at: place, bit: fc.nat(7) }),
    fc.record({ at: place, word }),
    // Another word of the file is often a valid offset, of the wrong record.
    fc.record({ at: place, copyFrom: place }),
    fc.record({ at: place, add: fc.constantFrom(-16, -4, -1, 1, 4, 16) }),
  );
  const counts = { loaded: 0, refused: 0 };
  const property = fc.property(place, fc.array(edit, { minLength: 1, maxLength: 3 }), (choice, edits) => {
    const file = Buffer.from(files[choice % files.length]);
    for (const one of edits) mutate(file, one);
    let engine;
    try {
      engine = Engine.load(repaired(file), { providers });
    } catch (error) {
      assert.equal(error.code, 'ERR_BYTECODE_INVALID', error.stack);
      counts.refused++;
      return;
    }
    counts.loaded++;
    for (let next = 0; next < 25; next++) {
      assert.equal(typeof engine.check(requests[(choice + next) % requests.length]).allowed, 'boolean');
    }
    if (counts.loaded % 20 === 0) assert.match(listBytecode(file), /stage/);
    engine.close();
    assert.deepEqual([neighbour.check({ path: '/a' }).allowed, neighbour.check({ path: '/b' }).allowed], [true, false]);
  });
  fc.assert(property, runs(5000));
  assert.ok(Math.min(counts.loaded, counts.refused) > 500, `both outcomes are common: ${JSON.stringify(counts)}`);
});

function mutate(file, { at, bit, word, copyFrom, add }) {
  const wordAt = (place) => 16 + 4 * (place % ((file.length >> 2) - 4));
  if (bit !== undefined) file[16 + (at % (file.length - 16))] ^= 1 << bit;
  else file.writeUInt32LE(word ?? (file.readUInt32LE(wordAt(copyFrom ?? at)) + (add ?? 0)) >>> 0, wordAt(at));
}
