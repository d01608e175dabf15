// Finds a value for one field of a request that passes some tests and fails others, or shows that there is none.
import { viewRequest } from '../../rules/attributes.js';
import { type ByteString, utf8Bytes } from '../../rules/bytes.js';
import { joinRepeats } from '../../rules/headers.js';
import type { RuleSet, StringAttribute, Test } from '../../rules/tree.js';
import { remembered } from '../conditions.js';
import { passes } from '../evaluate.js';
import { placeOf, requestOf } from '../sample-draft.js';
import { fromBytes, inLists, isPath, isPeer, seededRandom, valuesNear } from '../sample-values.js';
import { formOf } from './forms.js';
import { ANY_TEXT, type Found, findText, type TextDemand } from './text.js';

export interface Demand {
  readonly test: Test;
  readonly wanted: boolean;
}

/** The requests that a search covers. */
export interface Universe extends Pick<RuleSet, 'pathNormalization' | 'spaceDelimitedClaims'> {
  /**
   * Only what a real HTTP call can be: it has a method, a host and a path, each well formed, and a peer has one
   * SPIFFE ID or none. Otherwise, all that the engine accepts.
   */
  readonly isOrdinary: boolean;
}

type TextTest = Extract<Test, { kind: 'string' | 'present' }>;
type AttributeDemand = Demand & { readonly test: { readonly attribute: StringAttribute } };

const USUAL_VALUES = new Map([
  ['method', ['GET', 'POST', 'PUT', 'DELETE']],
  ['host', ['service.example']],
  ['path', ['/', '/x']],
  ['sni', ['']],
  ['peer,principal', ['spiffe://cluster.local/ns/other/sa/other']],
]);

const valuesAround = remembered((test: Test) => valuesNear(test, seededRandom(1)));

/** All the demands are on one field. A peer's value is the list of its names. */
export function findValue(demands: readonly Demand[], universe: Universe): Found<unknown> {
  const [{ test }] = demands as [Demand];
  const failed = new Set(demands.filter(({ wanted }) => !wanted).map((demand) => demand.test));
  if (demands.some((demand) => demand.wanted && failed.has(demand.test))) return 'none';
  // Each stretch of addresses or ports that the tests tell apart starts or ends at the edge of one.
  if (test.kind === 'ip' || test.kind === 'port') return guessValue(demands, universe) ?? 'none';

  const textual = demands.filter(({ test }) => test.kind === 'string' || test.kind === 'present') as AttributeDemand[];
  const found = textual.length > 0 ? findTexts(textual, universe) : 'unknown';
  if (textual.length === demands.length || found === 'none') return found;
  return guessValue(demands, universe, found === 'unknown' ? [] : [found.value]) ?? 'unknown';
}

function guessValue(demands: readonly Demand[], universe: Universe, first: unknown[] = []): Found<unknown> | undefined {
  const place = placeOf((demands[0] as Demand).test);
  const guesses = [...first, ...demands.flatMap(({ test }) => valuesAround(test))];
  // What is absent fails every test, but makes the least natural example.
  for (const value of [...guesses.filter((guess) => guess !== undefined), undefined]) {
    if (value === undefined && universe.isOrdinary && place[0] !== 'claims' && place[0] !== 'headers') break;
    const view = viewRequest({ ...universe, stages: [] }, requestOf([{ place, value }]));
    if (demands.every(({ test, wanted }) => passes(test, view) === wanted)) return { value };
  }
  return undefined;
}

function findTexts(demands: readonly AttributeDemand[], universe: Universe): Found<unknown> {
  const { test } = demands[0] as AttributeDemand;
  const { attribute } = test;
  const wanted = demands.filter((demand) => demand.wanted);
  const [field] = placeOf(test);
  if (field === 'method' || field === 'host' || field === 'path' || field === 'sni') {
    const found = findOne(demands, attribute, universe);
    const mayBeAbsent = wanted.length === 0 && field !== 'sni' && !universe.isOrdinary;
    return typeof found === 'string' && mayBeAbsent ? { value: undefined } : found;
  }
  if (wanted.length === 0) return { value: undefined };
  if (isPeer(attribute)) return findPeerNames(demands, universe);
  if (attribute.kind === 'claim') return findClaim(demands, universe);
  const one = findOne(demands, attribute, universe);
  const isJoined = attribute.kind === 'header' && joinRepeats(attribute.name, ['a', 'b']).length === 1;
  return typeof one !== 'string' || isJoined ? one : findSeveral(demands, universe);
}

/** One value that meets every demand. */
function findOne(demands: readonly AttributeDemand[], attribute: StringAttribute, universe: Universe): Found<string> {
  const isBytes = attribute.kind === 'header' || isPath(attribute);
  const textDemands = demands.map(({ test, wanted }): TextDemand => {
    return {
      match: test.kind === 'string' ? test.match : ANY_TEXT,
      wanted,
      ignoresQuery: test.attribute.kind === 'path',
    };
  });
  function* guesses(): Generator<ByteString> {
    yield* USUAL_VALUES.get(placeOf({ kind: 'present', attribute }).join()) ?? [];
    for (const { test, wanted } of demands) {
      for (const value of wanted ? valuesAround(test as TextTest).flat(2) : []) {
        if (typeof value === 'string') yield isBytes ? value : utf8Bytes(value);
      }
    }
  }
  const found = findText(textDemands, formOf(attribute, universe.pathNormalization, universe.isOrdinary), guesses());
  return typeof found === 'string' || isBytes ? found : { value: fromBytes(found.value) };
}

/** A test passes when any value does, so each that must pass can have a value of its own. */
function findSeveral(demands: readonly AttributeDemand[], universe: Universe): Found<string[]> {
  const unwanted = demands.filter(({ wanted }) => !wanted);
  const values = new Set<string>();
  for (const demand of demands.filter(({ wanted }) => wanted)) {
    const found = findOne([demand, ...unwanted], demand.test.attribute, universe);
    if (typeof found === 'string') return found;
    values.add(found.value);
  }
  return { value: [...values] };
}

function findPeerNames(demands: readonly AttributeDemand[], universe: Universe): Found<string[]> {
  const only = findOne(demands, { kind: 'principal' }, universe);
  if (typeof only !== 'string') return { value: [only.value] };
  if (universe.isOrdinary) return only;
  const isOfAnyName = ({ test }: AttributeDemand): boolean => test.attribute.kind === 'peerName';
  const ofPrincipal = demands.filter((demand) => !isOfAnyName(demand) || !demand.wanted);
  const principal = findOne(ofPrincipal, { kind: 'principal' }, universe);
  if (typeof principal === 'string') return principal;
  const others = findSeveral(demands.filter(isOfAnyName), universe);
  return typeof others === 'string' ? others : { value: [principal.value, ...others.value] };
}

/** A claim is a string, or else a list that can hold strings and further lists side by side. */
function findClaim(demands: readonly AttributeDemand[], universe: Universe): Found<unknown> {
  const { attribute } = (demands[0] as AttributeDemand).test;
  const depthOf = ({ test }: AttributeDemand): number =>
    test.attribute.kind === 'claim' ? test.attribute.listDepth : 0;
  const at = (depth: number) => demands.filter((demand) => depthOf(demand) === depth);
  const depths = new Set(demands.filter(({ wanted }) => wanted).map(depthOf));
  if (depths.has(0)) return depths.size === 1 ? findOne(at(0), attribute, universe) : 'none';
  if (universe.isOrdinary && /^claims,(iss|sub)$/.test(placeOf({ kind: 'present', attribute }).join())) return 'none';
  const list: unknown[] = [];
  for (const depth of depths) {
    const found = findSeveral(at(depth), universe);
    if (typeof found === 'string') return found;
    list.push(...(inLists(found.value, depth - 1) as unknown[]));
  }
  return { value: list };
}
