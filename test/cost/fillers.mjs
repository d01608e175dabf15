/** JSON that takes much more memory than text. `id` is different each time. */
export const FILLERS = {
  'empty objects': () => '{}',
  'empty lists': () => '[]',
  'nested lists': () => '[[[[]]]]',
  'unique names': (id) => `{"_${id}":0}`,
  'wide objects': (id) => `{${[...'abcdefghijklmnop'].map((name) => `"${name}":0.5`)},"_${id}":0}`,
  'index names': (id) => `{"${Number.parseInt(id, 36) % 40}":0}`,
  'sparse indexes': (id) => `{"${Number.parseInt(id, 36)}":{"0":0}}`,
  numbers: () => '1e20',
  'short strings': (id) => `"${id}"`,
  'two-byte strings': (id) => `"Ā${id.repeat(100)}"`,
};

let ids = 0;

/** A payload of about this many characters, most of them in a list of one filler. */
export function payloadOf(issuer, filler, length) {
  let list = '0';
  while (list.length < length) list += `,${FILLERS[filler]((ids++).toString(36))}`;
  return `{"iss":"${issuer}","sub":"u${ids}","filler":[${list}]}`;
}
