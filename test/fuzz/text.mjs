// Mutations of text and of JSON.

const ODD = [...' \t\r\n\0\\"\'.,:/-=%*{}[]()#&!|09aZ', '\u00e9', '\ufeff', '\ud800', '\u{1f600}', '\u202e', '\x1b[2J'];
const BRACKETS = ['()', '[]', '{}', '""'];

/** `words` and `brackets` are the grammar's own. A `#` in a repeated word becomes a counter. */
export function mutateText(random, original, { words = [], brackets = BRACKETS, maxLength = 2 ** 20 } = {}) {
  return random.repeatedly(original, (text) => {
    const start = random.oneIn(8) ? random.pick([0, text.length]) : random.int(text.length + 1);
    const end = random.oneIn(8) ? text.length : start + 1 + random.int(random.pick([2, 10, 100]));
    const [before, span, after] = [text.slice(0, start), text.slice(start, end), text.slice(end)];
    const word = () => random.pick(words.length > 0 && !random.oneIn(3) ? words : ODD);
    // Half of what is left, so that a later change has room too.
    const room = (length) => random.count(Math.max(1, (maxLength - text.length) / 2 / Math.max(1, length)));
    const repeated = (piece) => numbered(piece, room(piece.length + (piece.includes('#') ? 6 : 0)));
    const nested = ([open, close]) => {
      const depth = room(open.length + close.length);
      return open.repeat(depth) + span + close.repeat(random.oneIn(5) ? 0 : depth);
    };
    const damage = [
      () => before,
      () => before + after,
      () => before + word() + after,
      () => before + word() + span + after,
    ];
    const growth = [
      () => before + repeated(span) + after,
      () => before + repeated(word()) + span + after,
      () => before + repeated(word() + word()) + span + after,
      () => before + nested(random.pick(brackets)) + after,
    ];
    return random.pick(random.isLarge ? growth : [...damage, ...growth])();
  });
}

/** Text that is built from the inside out, so that width and depth multiply. */
export function growText(random, { words, brackets, maxLength, maxDepth }) {
  let text = '';
  for (let steps = 2 + random.int(3); steps > 0; steps--) {
    const [open, close] = random.pick(brackets);
    const depth = random.count(random.pick([1, maxDepth]));
    const word = random.pick(words);
    const room = (0.9 * (maxLength - text.length)) / (word.length + (word.includes('#') ? 6 : 0));
    const count = random.count(Math.max(1, random.pick([room, 3 * maxDepth])));
    text = open.repeat(depth) + text + numbered(word, count) + close.repeat(depth);
  }
  return text;
}

function numbered(piece, count) {
  if (!piece.includes('#')) return piece.repeat(count);
  return Array.from({ length: count }, (_, place) => piece.replaceAll('#', place)).join('');
}

/** As an editor might save it. */
export function savedAs(random, text) {
  if (!random.oneIn(6)) return Buffer.from(text);
  const marked = random.pick(['', '\ufeff']) + text.replaceAll('\n', random.pick(['\n', '\r\n', '\r']));
  return random.pick([Buffer.from(marked), Buffer.from(marked, 'utf16le'), Buffer.from(marked, 'utf16le').swap16()]);
}

const ODD_JSON = ['null', 'true', 'false', '0', '-1', '1.5', '1e999', '9007199254740993', '""', '[]', '{}', '[null]'];
const ODD_NAMES = ['', '__proto__', 'constructor', 'toString', 'length', '0'];

/** JSON text of a value that is changed in a few places. `names` are the fields that its reader knows. */
export function mutateJson(random, value, { names = [], maxLength = 2 ** 20, ...textOptions } = {}) {
  const places = [];
  const collect = (each) => {
    places.push(each);
    if (typeof each === 'object' && each) Object.values(each).forEach(collect);
  };
  collect(value);
  const chosen = new Set(random.repeatedly([], (list) => [...list, random.int(places.length)]));
  let place = 0;

  const write = (each) => {
    const isChosen = chosen.has(place++);
    const isList = Array.isArray(each);
    const isMap = typeof each === 'object' && each && !isList;
    const members = isMap ? Object.entries(each).map(([name, one]) => `${JSON.stringify(name)}:${write(one)}`) : [];
    if (isList) members.push(...each.map(write));
    const joined = (list) => (isList ? `[${list}]` : `{${list}}`);
    const json = isList || isMap ? joined(members) : JSON.stringify(each);
    if (!isChosen) return json;

    const name = () => JSON.stringify(random.pick(random.oneIn(3) ? ODD_NAMES : [...names, ...ODD_NAMES]));
    const other = () => (random.oneIn(2) ? random.pick(ODD_JSON) : JSON.stringify(random.pick(places)));
    const room = (text) => random.count(maxLength / (text.length + 8));
    const nested = (open, close, depth = room(open)) => open.repeat(depth) + json + close.repeat(depth);
    const changes = [other, () => nested('[', ']'), () => nested(`{${name()}:`, '}')];
    if (typeof each === 'string') {
      const changed = () => JSON.stringify(mutateText(random, each, { ...textOptions, maxLength }));
      changes.push(changed, changed, changed);
    }
    if (members.length > 0) {
      const member = random.pick(members);
      const copy = (_, count) => (isList ? member : `"${count}${member.slice(1)}`);
      changes.push(
        () => joined(members.filter((one) => one !== member)),
        () => joined([...members, member]),
        () => joined([...members, isList ? other() : `${name()}:${other()}`]),
        () => joined([...members, ...Array.from({ length: room(member) }, copy)]),
      );
    }
    return random.pick(changes)();
  };
  return write(value);
}
