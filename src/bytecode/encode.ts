import { MeshwardError } from '../errors.js';
import type { AuthenticationSettings } from '../rules/authentication.js';
import { utf8Bytes } from '../rules/bytes.js';
import type { PathSteps, Rule, RuleSet, Stage } from '../rules/tree.js';
import { lowerCondition, withFacts } from './compiler/lower.js';
import { type Candidate, SearchWriter } from './compiler/searches.js';
import { Terms } from './compiler/terms.js';
import { tooLarge, Writer } from './compiler/writer.js';
import { Format, Header, PathFlag, RuleEntry, StageEntry } from './format.js';
import { ACTIONS, checksumOf } from './layout.js';
import { type Manifest, Scope } from './manifest.js';
import { readProgram, viewOf } from './program.js';

/** The same rules always give the same bytes. */
export function encodeBytecode(ruleSet: RuleSet, authentication?: AuthenticationSettings): Uint8Array {
  const { stages } = ruleSet;
  if (stages.length > Format.MAX_STAGES) throw tooLarge('4,096 stages (filters, or CUSTOM providers)');
  const writer = new Writer();
  const terms = new Terms();
  const searches = new SearchWriter(writer, terms);
  const { tests } = searches;
  writer.reserve(Header.SIZE);
  const searched = stages.map((stage) => ({ stage, ...writeSearches(stage, terms, searches) }));
  const facts = tests.facts.map((condition, rank) => ({ rank, condition }));
  writer.u32(Header.FACT_SEARCH, searches.write(facts, 'all'));
  writer.u32(Header.FACT_COUNT, facts.length);

  writer.u32(Header.STAGES, writer.length);
  let ruleCount = 0;
  for (const { stage, connectionSearch, callSearch } of searched) {
    const entry = writer.reserve(StageEntry.SIZE);
    writer.u8(entry + StageEntry.ACTION, ACTIONS.indexOf(stage.action));
    writer.u8(entry + StageEntry.DRY_RUN, Number(stage.dryRun));
    writer.u32(entry + StageEntry.FIRST_RULE, ruleCount);
    writer.u32(entry + StageEntry.CONNECTION_SEARCH, connectionSearch);
    writer.u32(entry + StageEntry.CALL_SEARCH, callSearch);
    ruleCount += stage.rules.length;
  }
  writeRuleTable(
    writer,
    stages.flatMap(({ rules }) => rules),
  );

  const manifest: Manifest = {
    inputs: tests.inputs,
    providers: stages.map(({ provider = '' }) => provider),
    spaceDelimitedClaims: ruleSet.spaceDelimitedClaims,
    readsRemoteIp: tests.readsRemoteIp,
    authentication,
  };
  writer.u32(Header.MANIFEST, writer.append(utf8Bytes(JSON.stringify(manifest))));
  writer.u32(Header.MAGIC, Format.MAGIC);
  writer.u32(Header.VERSION, Format.VERSION);
  writer.u32(Header.LENGTH, writer.length);
  writer.u32(Header.PATH_FLAGS, pathFlagsOf(ruleSet.pathNormalization));
  writer.u32(Header.STAGE_COUNT, stages.length);
  writer.u32(Header.STAGES_BEFORE_AUTHENTICATION, stages.findLastIndex((stage) => stage.beforeAuthentication) + 1);
  writer.u32(Header.RULE_COUNT, ruleCount);
  return sealed(writer.finish());
}

function writeSearches(
  { rules }: Stage,
  terms: Terms,
  searches: SearchWriter,
): { connectionSearch: number; callSearch: number } {
  const atConnect: Candidate[] = [];
  const atCall: Candidate[] = [];
  rules.forEach((rule, rank) => {
    const condition = lowerCondition(terms, rule.condition);
    if ((condition.scope & Scope.CALL) === 0) atConnect.push({ rank, condition });
    else atCall.push({ rank, condition: withFacts(terms, condition) });
  });
  return { connectionSearch: searches.write(atConnect, 'first'), callSearch: searches.write(atCall, 'first') };
}

function writeRuleTable(writer: Writer, rules: readonly Rule[]): void {
  const table = writer.reserve(rules.length * RuleEntry.SIZE);
  const namesStart = writer.length;
  const offsets = new Map<string, number>();
  rules.forEach(({ policy, index }, place) => {
    const name = utf8Bytes(policy);
    const offset = offsets.get(name) ?? writer.append(name) - namesStart;
    offsets.set(name, offset);
    const entry = table + place * RuleEntry.SIZE;
    writer.u32(entry + RuleEntry.NAME, offset);
    writer.u32(entry + RuleEntry.NAME_LENGTH, name.length);
    writer.u32(entry + RuleEntry.INDEX, index);
  });
}

function pathFlagsOf({ escapedSlashes, canonicalize, mergeSlashes }: PathSteps): number {
  const slashes = { keep: 0, decode: PathFlag.DECODE_SLASHES, refuse: PathFlag.REFUSE_ESCAPED_SLASHES }[escapedSlashes];
  return slashes | (canonicalize ? PathFlag.CANONICALIZE : 0) | (mergeSlashes ? PathFlag.MERGE_SLASHES : 0);
}

/** Adds the checksum. What would not load, such as a search over the verifier's bounds, is refused here instead. */
function sealed(bytes: Uint8Array): Uint8Array {
  viewOf(bytes).setUint32(Header.CHECKSUM, checksumOf(bytes), true);
  try {
    readProgram(bytes);
  } catch (cause) {
    throw new MeshwardError('ERR_LIMIT_EXCEEDED', 'the policies are too complex for the matcher to bound', { cause });
  }
  return bytes;
}
