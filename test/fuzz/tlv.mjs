// Mutations of DER and of protobuf's wire format, which are both trees of tag, length and value.
// A node is `{ tag, bytes }` or `{ tag, children }`. One with `raw` is written as it stands.

const EMPTY = Buffer.of();
/** Several times what overflows the stack of a recursive reader. */
const MAX_LAYERS = 50_000;

function varint(value) {
  const bytes = [];
  let rest = value;
  for (; rest >= 128; rest = Math.floor(rest / 128)) bytes.push((rest % 128) | 128);
  return Buffer.from([...bytes, rest]);
}

export const DER = {
  header(tag, length) {
    if (length < 128) return Buffer.of(tag, length);
    const digits = length.toString(16);
    const bytes = Buffer.from(digits.padStart(digits.length + (digits.length % 2), '0'), 'hex');
    return Buffer.of(tag, 128 | bytes.length, ...bytes);
  },
  oddHeader: (random, tag) =>
    Buffer.of(tag, ...random.pick([[0x80], [0x81, 0], [0x84, 255, 255, 255, 255], [0x84, 128, 0, 0, 0], [0xff]])),
  oddTag: (random) =>
    random.pick([random.int(32), 0x20 | random.int(32), 0x80 | random.int(9), 0xa0 | random.int(9), 0x30]),
};

export const PROTOBUF = {
  header: (tag, length) => Buffer.concat([varint(tag), (tag & 7) === 2 ? varint(length) : EMPTY]),
  oddHeader: (random, tag) =>
    Buffer.concat([varint(tag), Buffer.alloc(random.int(11), 255), Buffer.of(random.int(16))]),
  oddTag: (random) => 8 * random.int(random.oneIn(8) ? 2 ** 29 : 20) + random.pick([0, 1, 2, 2, 2, 3, 4, 5, 7]),
};

/** Nodes never change, and most of a mutated tree is shared with the original. */
const encoded = new WeakMap();

export function encode(format, node) {
  if (node.raw) return node.raw;
  if (!encoded.has(node)) {
    const content = node.bytes ?? encodeAll(format, node.children);
    encoded.set(node, Buffer.concat([format.header(node.tag, content.length), content]));
  }
  return encoded.get(node);
}

export function encodeAll(format, nodes) {
  return Buffer.concat(nodes.map((node) => encode(format, node)));
}

/** The fields of a protobuf message, with whatever parses as a message taken apart too. Absent if it is none. */
export function fieldsIn(bytes) {
  const fields = [];
  let at = 0;
  const number = () => {
    let value = 0;
    for (let shift = 1; at < bytes.length; shift *= 128) {
      value += (bytes[at] & 127) * shift;
      if (bytes[at++] < 128) return value;
    }
    return Number.NaN;
  };
  while (at < bytes.length) {
    const tag = number();
    const start = at;
    if (!(tag >= 8 && tag < 8000 && [0, 2].includes(tag & 7))) return undefined;
    const value = number();
    if ((tag & 7) === 0) {
      fields.push({ tag, bytes: bytes.subarray(start, at) });
      continue;
    }
    if (!(at + value <= bytes.length)) return undefined;
    const content = bytes.subarray(at, at + value);
    at += value;
    const children = fieldsIn(content);
    fields.push(children ? { tag, children } : { tag, bytes: content });
  }
  return fields;
}

/** A copy of the tree that is changed in a few places below its root. */
export function mutateTree(random, format, tree, maxBytes = 2 ** 20) {
  return random.repeatedly(tree, (root) => {
    const paths = [];
    const collect = (node, path) =>
      node.children?.forEach((child, place) => {
        const longer = [...path, { parent: node, place }];
        paths.push(longer);
        collect(child, longer);
      });
    collect(root, []);
    if (paths.length === 0) return root;
    // Most nodes are deep, and the lists that are worth growing are not.
    const depth = 1 + random.int(8);
    const shallow = random.oneIn(2) ? paths.filter(({ length }) => length <= depth) : paths;
    const path = random.pick(shallow);
    const nodeAt = (steps) => steps.at(-1).parent.children[steps.at(-1).place];
    const replacement = changed(random, format, nodeAt(path), { path, other: nodeAt(random.pick(paths)), maxBytes });
    return path.reduceRight(
      (child, { parent, place }) => ({ ...parent, children: parent.children.with(place, child) }),
      replacement,
    );
  });
}

function changed(random, format, node, { path, other, maxBytes }) {
  const whole = encode(format, node);
  const { tag = format.oddTag(random) } = node;
  const content = node.raw ?? node.bytes ?? encodeAll(format, node.children);
  const times = (bytes) => random.count(maxBytes / Math.max(1, bytes.length));
  const repeated = (bytes) => Buffer.alloc(bytes.length * times(bytes), bytes);
  /** Copies that differ in their last bytes, so that no reader can fold them into one. */
  const distinct = () => {
    const copies = repeated(whole);
    for (
      let end = whole.length;
      content.length >= 3 && end <= copies.length && end < 36 ** 3 * whole.length;
      end += whole.length
    ) {
      copies.write((end / whole.length).toString(36).padStart(3, '0').slice(-3), end - 3, 'latin1');
    }
    return copies;
  };
  const at = random.int(content.length);
  const damage = [
    () => ({ raw: EMPTY }),
    () => other,
    () => ({ tag, bytes: EMPTY }),
    () => ({ tag, bytes: content.subarray(0, at) }),
    () => ({ tag, bytes: random.bytes(random.int(12)) }),
    () => ({ tag, bytes: Buffer.concat([content.subarray(0, at), random.bytes(1), content.subarray(at + 1)]) }),
    () => ({ tag: format.oddTag(random), bytes: content }),
    () => ({
      raw: Buffer.concat([format.header(tag, Math.max(0, content.length + random.pick([-1, 1, 2 ** 31]))), content]),
    }),
    () => ({ raw: Buffer.concat([format.oddHeader(random, tag), content, Buffer.alloc(random.pick([0, 2]))]) }),
  ];
  const growth = [
    () => ({ tag, bytes: repeated(random.pick([content, random.bytes(1)])) }),
    () => ({ raw: repeated(whole) }),
    () => ({ raw: distinct() }),
    () => ({ raw: repeated(format.header(format.oddTag(random), 0)) }),
    () => ({ raw: pumped(random, format, whole, path.slice(-1 - random.int(4)), maxBytes) }),
  ];
  return random.pick(random.isLarge ? growth : [...damage, ...growth])();
}

/** Wraps a value in its own ancestors over and over, siblings included, which a recursive grammar takes as valid. */
function pumped(random, format, core, path, maxBytes) {
  const layers = path.toReversed().map(({ parent, place }) => ({
    tag: parent.tag ?? format.oddTag(random),
    before: random.oneIn(4) ? EMPTY : encodeAll(format, parent.children.slice(0, place)),
  }));
  const cycleBytes = layers.reduce((sum, { before }) => sum + before.length + 5, 0);
  const chunks = [core];
  let length = core.length;
  for (let left = random.count(Math.min(maxBytes / cycleBytes, MAX_LAYERS / layers.length)); left > 0; left--) {
    for (const { tag, before } of layers) {
      const header = format.header(tag, length + before.length);
      chunks.push(before, header);
      length += before.length + header.length;
    }
  }
  return Buffer.concat(chunks.reverse());
}
