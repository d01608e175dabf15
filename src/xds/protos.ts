import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Root, Type } from 'protobufjs';

const FOLDER = join(__dirname, '../../protos');
const TYPE_URL_PREFIX = 'type.googleapis.com/';

let types: ReadonlyMap<string, Type> | undefined;

/** Every message in protos/, by full name. The files are read at the first use. */
export function messageTypes(): ReadonlyMap<string, Type> {
  if (types) return types;
  const root = new Root();
  root.resolvePath = (_importer, file) => join(FOLDER, file);
  const files = readdirSync(FOLDER, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.proto'));
  root.loadSync(files).resolveAll();
  types = new Map(typesIn(root).map((type) => [type.fullName.slice(1), type]));
  return types;
}

function typesIn(namespace: object): Type[] {
  const nested = (namespace as Partial<Root>).nestedArray ?? [];
  return nested.flatMap((child) => (child instanceof Type ? [child, ...typesIn(child)] : typesIn(child)));
}

/** A message of protos/, by its full name. */
export function messageType(name: string): Type {
  const type = messageTypes().get(name);
  if (!type) throw new TypeError(`protos/ does not define ${name}`);
  return type;
}

/** What an `Any` calls the message of this name. */
export function typeUrlOf(name: string): string {
  return TYPE_URL_PREFIX + name;
}

/** The full name of the message that a type URL stands for. */
export function typeNameOf(typeUrl: string): string {
  return typeUrl.slice(typeUrl.lastIndexOf('/') + 1);
}
