import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import protobuf from 'protobufjs';
import { go } from './peer.mjs';

const folder = fileURLToPath(new URL('../../../protos/', import.meta.url));
const files = readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.proto'));
const root = new protobuf.Root();
root.resolvePath = (_origin, target) => (target.startsWith(folder) ? target : join(folder, target));
root.loadSync(files, { keepCase: true }).resolveAll();

const nameOf = (definition) => definition.fullName.slice(1);

function* definitionsIn(namespace) {
  for (const nested of namespace.nestedArray ?? []) {
    if (nested.filename?.startsWith(folder) && (nested.fields || nested.values || nested.methods)) yield nested;
    yield* definitionsIn(nested);
  }
}

/** Each member as one line, in the form that peers/protos.go gives. */
function membersOf(definition) {
  const lines = (members, line) => Object.entries(members).map(([name, member]) => [name, line(member)]);
  if (definition.values) return lines(definition.values, String);
  if (definition.fields) return lines(definition.fields, (field) => `${typeOf(field)} = ${field.id}`);
  const side = (streams, type) => `${streams ? 'stream ' : ''}${nameOf(type)}`;
  return lines(
    definition.methods,
    (rpc) =>
      `${side(rpc.requestStream, rpc.resolvedRequestType)} to ${side(rpc.responseStream, rpc.resolvedResponseType)}`,
  );
}

function typeOf(field) {
  const { resolvedType } = field;
  const type = resolvedType ? `${resolvedType.values ? 'enum' : 'message'} ${nameOf(resolvedType)}` : field.type;
  if (field.map) return `map<${field.keyType}, ${type}>`;
  return field.repeated ? `repeated ${type}` : type;
}

test("every field, enum value and method in protos/ is as in upstream's descriptors", async (t) => {
  const differences = [];
  let compared = 0;
  for (const definition of definitionsIn(root)) {
    const upstream = await go('protos.describe', { name: nameOf(definition) }).catch(() => undefined);
    if (!upstream) {
      differences.push(`${nameOf(definition)} is not upstream's, or peers/registry.go lacks its package`);
      continue;
    }
    for (const [name, ours] of membersOf(definition)) {
      compared++;
      // Empty stands for a message whose presence alone we read.
      const opaque = upstream[name]?.replace(/message [\w.]+/, 'message google.protobuf.Empty');
      if (ours !== upstream[name] && ours !== opaque)
        differences.push(`${nameOf(definition)}.${name}: ${ours}, not ${upstream[name]}`);
    }
  }
  assert.deepEqual(differences, []);
  assert.ok(compared > 200, `only ${compared} members were found`);
  t.diagnostic(`${compared} members in ${files.length} files`);
});
