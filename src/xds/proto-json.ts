import { createHash } from 'node:crypto';
import { Enum, type Field, Reader, Type } from 'protobufjs';
import { fromJson, toJson } from 'protobufjs/ext/protojson.js';
import { messageOf, PolicyError } from '../errors.js';
import { messageType, messageTypes, typeNameOf } from './protos.js';
import { TOLERATED } from './tolerated.js';

/** A message in protobuf's JSON mapping: camelCase names, enums by name, an `Any` as its content with `@type`. */
export type ProtoJson = { readonly [field: string]: unknown };

type Decoded = ProtoJson & { readonly $unknowns?: readonly Uint8Array[] };

const TYPED_STRUCTS = ['xds.type.v3.TypedStruct', 'udpa.type.v1.TypedStruct'];
/** Each `Any` restarts protobuf's own count of nested messages, so they need a limit of their own. */
const MAX_NESTED_ANYS = 8;

/** Wire bytes of proto-JSON. Throws for a field or `@type` that protos/ lacks. */
export function encodeMessage(typeName: string, json: object): Uint8Array {
  const type = messageType(typeName);
  return type.encode(fromJson(type, json)).finish();
}

/**
 * Turns wire bytes into proto-JSON, or throws a PolicyError that says where they hold something unknown.
 * - An `Any` of a type that protos/ lacks keeps only its `@type`; the caller decides what that means.
 * - A `TypedStruct` gives the message that it stands for.
 * - Map keys are sorted, so that equal messages give equal JSON.
 * - Equal `Any` values give the very same object: a listener repeats its filters in every chain.
 */
export class MessageDecoder {
  readonly #anys = new Map<string, ProtoJson>();
  readonly #path: string[] = [];
  #nestedAnys = 0;

  decode(typeName: string, bytes: Uint8Array): ProtoJson {
    this.#path.length = 0;
    this.#nestedAnys = 0;
    try {
      return this.#read(messageType(typeName), bytes);
    } catch (error) {
      throw new PolicyError([{ message: messageOf(error), field: this.#path.join('.').replaceAll('.[', '[') }]);
    }
  }

  #read(type: Type, bytes: Uint8Array): ProtoJson {
    const reader = Reader.create(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
    reader.discardUnknown = false;
    return this.#message(type, type.decode(reader) as unknown as Decoded);
  }

  #message(type: Type, message: Decoded): ProtoJson {
    for (const unknown of message.$unknowns ?? []) {
      const number = Reader.create(unknown).uint32() >>> 3;
      const name = type.fullName.slice(1);
      // A field that we declare lands here when it came with another wire type.
      if (type.fieldsById[number]) throw new Error(`field ${number} of ${name} has the wrong type`);
      if (!TOLERATED.has(name)) throw new Error(`field ${number} of ${name} is unknown, and could change a verdict`);
    }
    const json: Record<string, unknown> = {};
    for (const field of type.fieldsArray) {
      if (!Object.hasOwn(message, field.name)) continue;
      this.#path.push(field.name);
      const value = this.#field(field, message[field.name]);
      if (value !== undefined) json[field.name] = value;
      this.#path.pop();
    }
    return json;
  }

  #field(field: Field, value: unknown): unknown {
    if (field.repeated) {
      const list = value as unknown[];
      return list.length ? list.map((element, index) => this.#element(field, index, element)) : undefined;
    }
    if (!field.map) return this.#value(field, value);
    const entries = Object.entries(value as object).sort(([a], [b]) => (a < b ? -1 : 1));
    if (entries.length === 0) return undefined;
    return Object.fromEntries(entries.map(([key, element]) => [key, this.#element(field, key, element)]));
  }

  #element(field: Field, key: string | number, element: unknown): unknown {
    this.#path.push(`[${key}]`);
    const json = this.#value(field, element);
    this.#path.pop();
    return json;
  }

  #value({ resolvedType, type }: Field, value: unknown): unknown {
    if (resolvedType instanceof Enum) return resolvedType.valuesById[value as number] ?? value;
    if (resolvedType instanceof Type) {
      if (type === 'google.protobuf.Any') return this.#any(value as Decoded);
      if (type.startsWith('google.protobuf.')) return toJson(resolvedType, value as Decoded);
      return this.#message(resolvedType, value as Decoded);
    }
    if (type === 'bytes') return Buffer.from(value as Uint8Array).toString('base64');
    // A 64-bit integer is a Long.
    return typeof value === 'object' || type.endsWith('64') ? String(value) : value;
  }

  #any(any: Decoded): ProtoJson {
    const bytes = Buffer.isBuffer(any.value) ? any.value : Buffer.alloc(0);
    return this.#unpack(any.type_url as string, bytes);
  }

  #unpack(typeUrl: string, bytes: Uint8Array): ProtoJson {
    const type = messageTypes().get(typeNameOf(typeUrl));
    if (!type) return { '@type': typeUrl };
    const key = createHash('sha256').update(bytes).digest('base64') + typeUrl;
    let json = this.#anys.get(key);
    if (json) return json;
    if (++this.#nestedAnys > MAX_NESTED_ANYS) throw new Error(`over ${MAX_NESTED_ANYS} levels of Any`);
    const content = this.#read(type, bytes);
    json = TYPED_STRUCTS.includes(typeNameOf(typeUrl)) ? this.#unwrap(content) : { '@type': typeUrl, ...content };
    this.#nestedAnys--;
    this.#anys.set(key, json);
    return json;
  }

  #unwrap({ typeUrl = '', value = {} }: { typeUrl?: string; value?: object }): ProtoJson {
    const name = typeNameOf(typeUrl);
    const type = messageTypes().get(name);
    if (!type) return { '@type': typeUrl };
    // Where the message's own unknown fields are tolerated, they are dropped before the strict reading.
    const names = new Set(type.fieldsArray.flatMap((field) => [field.name, field.protoName]));
    const fields = Object.entries(value).filter(([field]) => names.has(field) || !TOLERATED.has(name));
    return this.#unpack(typeUrl, encodeMessage(name, Object.fromEntries(fields)));
  }
}

/** The name of a Listener, RouteConfiguration, Cluster or Secret, without decoding the rest of it. */
export function resourceName(resource: Uint8Array): string {
  const nameTag = (1 << 3) | 2;
  const reader = Reader.create(resource);
  let name = '';
  try {
    while (reader.pos < reader.len) {
      const tag = reader.uint32();
      if (tag === nameTag) name = reader.string();
      else reader.skipType(tag & 7);
    }
  } catch (error) {
    throw new PolicyError([{ message: `a resource is malformed: ${messageOf(error)}` }]);
  }
  return name;
}
