// Protobuf's JSON mapping, as Envoy reads it.
import type { Field, Fields } from '../field.js';
import { quote } from '../nearest.js';

export function camelCase(name: string): string {
  return name.includes('_') ? name.replace(/_([a-z\d])/g, (_, letter: string) => letter.toUpperCase()) : name;
}

/** A message's fields, in either spelling. */
export function message<const Name extends string>(field: Field, names: readonly Name[]): Fields<Name> {
  return field.fields(names, camelCase);
}

/** The member of a `oneof` that is set, if any. */
export function optionalChoice<const Name extends string>(
  given: Fields<NoInfer<Name>>,
  names: readonly Name[],
): [Name, Field] | undefined {
  let chosen: [Name, Field] | undefined;
  for (const name of names) {
    const member = given[name];
    if (member && chosen) member.fail(`only one of "${chosen[1].name}" and "${member.name}" may be set`);
    if (member) chosen = [name, member];
  }
  return chosen;
}

/** The member of a `oneof` that must be set. `given` is for a message that has other fields too. */
export function choice<const Name extends string>(
  field: Field,
  names: readonly Name[],
  given: Fields<NoInfer<Name>> = message(field, names),
): [Name, Field] {
  return optionalChoice(given, names) ?? field.fail(`needs one of ${names.join(', ')}`);
}

/** The one field of a message, which must be set. */
export function sole(field: Field, name: string): Field {
  return message(field, [name])[name] ?? field.missing(name);
}

export function nonEmptyList<T>(field: Field, read: (item: Field) => T): T[] {
  return field.items().length > 0 ? field.list(read) : field.fail('must not be empty');
}

/** An integer may be a number or a string. Absent is 0. */
export function int64(field: Field | undefined): bigint {
  if (!field) return 0n;
  if (field.kind === 'number' && Number.isSafeInteger(field.scalar)) return BigInt(field.number());
  const text = field.kind === 'number' ? field.text : field.string();
  const value = /^-?\d{1,19}$/.test(text) ? BigInt(text) : undefined;
  return value !== undefined && value === BigInt.asIntN(64, value)
    ? value
    : field.fail(`expected a whole number of 64 bits, found ${quote(text)}`);
}

export function unsigned(field: Field | undefined, max: number): number {
  const value = Number(int64(field));
  if (value < 0 || value > max) field?.fail(`expected a whole number from 0 to ${max}, found ${value}`);
  return value;
}

export function double(field: Field | undefined): number {
  if (!field) return 0;
  const value = field.kind === 'string' && field.text.trim() ? Number(field.text) : field.number();
  return Number.isNaN(value) ? field.fail(`expected a number, found ${quote(field.text)}`) : value;
}

/** By name or by number. Absent is the first. */
export function enumeration<const Name extends string>(
  field: Field | undefined,
  names: readonly [Name, ...Name[]],
): Name {
  if (!field) return names[0];
  return field.kind === 'number' ? (names[field.integer(0, names.length - 1)] as Name) : field.oneOf(names);
}

export function typeNameOf(typeUrl: string): string {
  return typeUrl.slice(typeUrl.lastIndexOf('/') + 1);
}

/** The full name of the message in an `Any`. */
export function typeOf(any: Field): string {
  return typeNameOf((any.get('@type') ?? any.missing('@type')).string());
}

/** The config of an extension, which must be of the one type that we know in this place. */
export function extension(field: Field, type: string): Field {
  const { typedConfig } = message(field, ['name', 'typedConfig']);
  return typedConfig && typeOf(typedConfig) === type ? typedConfig : refuseExtension(field);
}

export function refuseExtension(field: Field): never {
  const { name, typedConfig } = message(field, ['name', 'typedConfig']);
  const names = [name?.string(), typedConfig && typeOf(typedConfig)].filter((text) => text !== undefined).map(quote);
  return field.fail(['the extension', ...names, 'is not supported'].join(' '));
}
