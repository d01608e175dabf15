import { MeshwardError } from '../errors.js';
import type { AuthenticationSettings } from '../rules/authentication.js';
import type { RuleName } from '../rules/decision.js';
import type { Action } from '../rules/tree.js';
import { Format, Header, PathFlag, RuleEntry, Slot, StageEntry } from './format.js';
import { ACTIONS, checksumOf } from './layout.js';
import { type Manifest, Scope, scopeOfFixedSlot, scopeOfInput } from './manifest.js';
import { isManifest } from './manifest-shape.js';
import { damaged, RecordVerifier } from './verify.js';

/** A verified file's tables. */
export interface Program {
  readonly manifest: Manifest;
  readonly stages: readonly ProgramStage[];
  readonly stagesBeforeAuthentication: number;
  readonly ruleCount: number;
}

export interface ProgramStage {
  readonly action: Action;
  readonly dryRun: boolean;
  readonly provider: string;
  /** Its rules are those from `firstRule` up to `endRule`. */
  readonly firstRule: number;
  readonly endRule: number;
  readonly connectionSearch: number;
  readonly callSearch: number;
}

const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function isBytecode(bytes: Uint8Array): boolean {
  return bytes.length >= 4 && viewOf(bytes).getUint32(Header.MAGIC, true) === Format.MAGIC;
}

/** The TLS modes and JWT rules that were compiled with the policies. Verifies the whole file. */
export function readAuthentication(bytes: Uint8Array): AuthenticationSettings | undefined {
  return readProgram(bytes).manifest.authentication;
}

/** Throws `ERR_BYTECODE_INVALID` unless the matcher can safely run these bytes. */
export function readProgram(bytes: Uint8Array): Program {
  checkEnvelope(bytes);
  const file = viewOf(bytes);
  const field = (at: number): number => file.getUint32(at, true);
  const stageTable = field(Header.STAGES);
  const stageCount = field(Header.STAGE_COUNT);
  const stagesBeforeAuthentication = field(Header.STAGES_BEFORE_AUTHENTICATION);
  const ruleCount = field(Header.RULE_COUNT);
  const factCount = field(Header.FACT_COUNT);
  const ruleTable = stageTable + stageCount * StageEntry.SIZE;
  const names = ruleTable + ruleCount * RuleEntry.SIZE;
  const manifestAt = field(Header.MANIFEST);
  const placed = stageTable >= Header.SIZE && stageTable % 4 === 0 && names <= manifestAt && manifestAt <= bytes.length;
  const counted =
    stageCount <= Format.MAX_STAGES && stagesBeforeAuthentication <= stageCount && factCount <= Format.MAX_FACTS;
  if (!placed || !counted || field(Header.PATH_FLAGS) > PathFlag.ALL) throw damaged('its header is invalid');

  for (let entry = ruleTable; entry < names; entry += RuleEntry.SIZE) {
    if (names + field(entry + RuleEntry.NAME) + field(entry + RuleEntry.NAME_LENGTH) > manifestAt) {
      throw damaged('a rule has no name');
    }
  }
  const manifest = readManifest(bytes.subarray(manifestAt));
  const fixedScopes = Array.from({ length: Slot.FIRST_NAMED }, (_, slot) => scopeOfFixedSlot(slot));
  const records = new RecordVerifier(
    file,
    stageTable,
    fixedScopes.concat(manifest.inputs.map(scopeOfInput)),
    factCount,
  );
  if (!records.isSearch(field(Header.FACT_SEARCH), Scope.CONNECTION, factCount)) throw damaged('its facts are invalid');

  const stages = Array.from({ length: stageCount }, (_, place): ProgramStage => {
    const entry = stageTable + place * StageEntry.SIZE;
    const action = ACTIONS[file.getUint8(entry + StageEntry.ACTION)];
    const provider = manifest.providers[place];
    const firstRule = field(entry + StageEntry.FIRST_RULE);
    const endRule = place + 1 < stageCount ? field(entry + StageEntry.SIZE + StageEntry.FIRST_RULE) : ruleCount;
    const connectionSearch = field(entry + StageEntry.CONNECTION_SEARCH);
    const callSearch = field(entry + StageEntry.CALL_SEARCH);
    const searchable =
      records.isSearch(connectionSearch, Scope.CONNECTION, endRule - firstRule) &&
      records.isSearch(callSearch, Scope.CALL, endRule - firstRule);
    if (!action || provider === undefined || !searchable) throw damaged(`stage ${place} is invalid`);
    const dryRun = file.getUint8(entry + StageEntry.DRY_RUN) !== 0;
    return { action, dryRun, provider, firstRule, endRule, connectionSearch, callSearch };
  });
  return { manifest, stages, stagesBeforeAuthentication, ruleCount };
}

/** For verified bytes. Names are decoded when first needed, so that loading does no work for each rule. */
export function ruleNameAt(bytes: Uint8Array, rule: number): RuleName {
  const file = viewOf(bytes);
  const field = (at: number): number => file.getUint32(at, true);
  const table = field(Header.STAGES) + field(Header.STAGE_COUNT) * StageEntry.SIZE;
  const entry = table + rule * RuleEntry.SIZE;
  const name = table + field(Header.RULE_COUNT) * RuleEntry.SIZE + field(entry + RuleEntry.NAME);
  return {
    policy: utf8.decode(bytes.subarray(name, name + field(entry + RuleEntry.NAME_LENGTH))),
    rule: field(entry + RuleEntry.INDEX),
  };
}

function checkEnvelope(bytes: Uint8Array): void {
  if (!isBytecode(bytes)) {
    const found = bytes.length === 0 ? 'the file is empty' : 'it does not start as a .mwb file does';
    const hint = 'compile policies first, and copy the result as binary, not as text';
    throw new MeshwardError('ERR_BYTECODE_INVALID', `this is not meshward bytecode (${found}): ${hint}`);
  }
  if (bytes.length < Header.SIZE) throw damaged('it is cut short');
  const file = viewOf(bytes);
  const version = file.getUint32(Header.VERSION, true);
  if (version !== Format.VERSION) {
    const problem = `the bytecode has format version ${version}, and this meshward reads version ${Format.VERSION}`;
    throw new MeshwardError('ERR_BYTECODE_INVALID', `${problem}: upgrade meshward, or compile the policies again`);
  }
  const length = file.getUint32(Header.LENGTH, true);
  if (length !== bytes.length) throw damaged(`it has ${bytes.length} bytes, and its header says ${length}`);
  if (length > Format.MAX_BYTES) throw damaged('it is over the limit of 256 MB');
  if (file.getUint32(Header.CHECKSUM, true) !== checksumOf(bytes)) throw damaged('its checksum is wrong');
}

function readManifest(bytes: Uint8Array): Manifest {
  let manifest: unknown;
  try {
    manifest = JSON.parse(utf8.decode(bytes));
  } catch {
    // The parser's message would quote the manifest, which may hold keys.
    throw damaged('its manifest is not JSON');
  }
  if (isManifest(manifest) && Slot.FIRST_NAMED + manifest.inputs.length <= Format.MAX_SLOTS) return manifest;
  throw damaged('its manifest is invalid');
}
