// Folders of policy files before and after an edit, drawn from a seed.
import fc from 'fast-check';
import { runs } from '../engine/rule-sets.mjs';

export const PATHS = ['/a', '/ab', '/b', '/b/c', '/c', '/d'];
const PATTERNS = ['/c', '/d', '/a*', '/b*', '/*'];
const FILE_NAMES = ['a.yaml', 'b.yaml', 'c.yaml', 'd.yaml'];

/** `count` sources of random choices, more with `PROPERTY_SCALE`. Each `salt` gives others. */
export function choosers(count, salt) {
  const { seed, numRuns } = runs(count);
  const numbers = fc.noBias(fc.infiniteStream(fc.nat()));
  return fc.sample(numbers, { seed: seed * 1000 + salt, numRuns: Math.ceil(numRuns) }).map((stream, place) => {
    const below = (limit) => stream.next().value % limit;
    const pick = (list) => list[below(list.length)];
    const some = (least, most, make) => Array.from({ length: least + below(most - least + 1) }, (_, at) => make(at));
    const shuffled = (list) => {
      const rest = [...list];
      return list.map(() => rest.splice(below(rest.length), 1)[0]);
    };
    return { place, below, pick, some, shuffled };
  });
}

/** Gives `before` and `after`, each from a file's name to its text. */
export function randomEdit({ below, pick, some, shuffled }) {
  let names = 0;
  const rule = (action) => some(1, 2, () => pick(action === 'ALLOW' ? PATTERNS : PATHS));
  const policy = (file, action = pick(['ALLOW', 'DENY', 'DENY', 'DENY'])) => ({
    file,
    name: `p${names++}`,
    action,
    rules: some(1, 2, () => rule(action)),
  });
  const used = FILE_NAMES.slice(0, 2 + below(2));
  const before = shuffled([
    ...used.map((file) => policy(file)),
    ...some(0, 2, () => policy(pick(used), 'DENY')),
    { file: pick(used), name: 'strict' },
  ]);

  const after = structuredClone(before);
  const any = () => pick(after.filter(({ rules }) => rules));
  const insert = (list, item) => list.splice(below(list.length + 1), 0, item);
  const changes = [
    () => insert(after, policy(pick(FILE_NAMES))),
    () => after.filter(({ rules }) => rules).length > 1 && after.splice(after.indexOf(any()), 1),
    (target = any()) => insert(target.rules, rule(target.action)),
    (target = any()) => target.rules.splice(below(target.rules.length), 1, rule(target.action)),
    () => Object.assign(pick(after), { file: pick(FILE_NAMES) }),
    (from = pick(after).file, to = pick(FILE_NAMES)) => {
      for (const document of after) if (document.file === from) document.file = to;
    },
  ];
  some(1, 4, () => pick(changes)());
  return { before: textsOf(before, 1), after: textsOf(after, 2) };
}

export function policyText({ name, action, rules }) {
  const head = (kind) =>
    `apiVersion: security.istio.io/v1\nkind: ${kind}\nmetadata: {name: ${name}, namespace: shop}\n`;
  if (!rules) return `${head('PeerAuthentication')}spec:\n  mtls:\n    mode: STRICT\n`;
  const ruleText = (paths) =>
    `  - to:\n    - operation:\n        paths:\n${paths.map((path) => `        - ${path}\n`).join('')}`;
  return `${head('AuthorizationPolicy')}spec:\n  action: ${action}\n  rules:\n${rules.map(ruleText).join('')}`;
}

/** A DENY policy of this many rules, none of which bears on `PATHS`. */
export function ballast(count, name = 'ballast') {
  return policyText({ name, action: 'DENY', rules: Array.from({ length: count }, (_, at) => [`/${name}/${at}/*`]) });
}

function textsOf(documents, version) {
  const texts = {};
  for (const document of documents) {
    texts[document.file] = `${texts[document.file] ?? `# version ${version}\n`}---\n${policyText(document)}`;
  }
  return texts;
}
