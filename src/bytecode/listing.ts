import { printable } from '../errors.js';
import type { AuthenticationSettings } from '../rules/authentication.js';
import type { RuleName } from '../rules/decision.js';
import type { Action, PathSteps } from '../rules/tree.js';
import { Header, PathFlag } from './format.js';
import { listRecords, offsetLabel } from './list-records.js';
import type { Input } from './manifest.js';
import { type Program, readProgram, ruleNameAt, viewOf } from './program.js';

/** What a file holds, as JSON. It has no keys. */
export interface BytecodeDescription {
  readonly version: number;
  readonly bytes: number;
  readonly checksum: string;
  readonly pathNormalization: PathSteps;
  /** By slot. */
  readonly attributes: readonly string[];
  readonly facts: number;
  readonly stages: readonly StageDescription[];
  readonly mtls: Pick<AuthenticationSettings, 'mtls' | 'portMtls' | 'trustDomains'> | undefined;
  readonly jwtIssuers: readonly string[];
}

interface StageDescription {
  readonly action: Action;
  readonly dryRun: boolean;
  readonly provider: string | undefined;
  readonly rules: readonly RuleName[];
}

/** By `Slot`. */
const FIXED_SLOTS = ['path', 'path and query', 'remote ip', 'peer ip', 'local ip'];

export function describeBytecode(bytes: Uint8Array): BytecodeDescription {
  return describe(bytes, readProgram(bytes));
}

export function listBytecode(bytes: Uint8Array): string {
  const program = readProgram(bytes);
  const { version, checksum, pathNormalization, attributes, facts, stages, mtls, jwtIssuers } = describe(
    bytes,
    program,
  );
  const { escapedSlashes, canonicalize, mergeSlashes } = pathNormalization;
  const ports = mtls?.portMtls.map(({ port, mode }) => `, port ${port} ${mode}`) ?? [];
  const lines = [
    `meshward bytecode, format ${version}: ${bytes.length} bytes, checksum ${checksum}, ${program.ruleCount} rules`,
    `paths: canonicalize ${canonicalize}, merge slashes ${mergeSlashes}, escaped slashes ${escapedSlashes}`,
    ...(mtls ? [`mTLS: ${mtls.mtls}${ports.join('')}`] : []),
    ...jwtIssuers.map((issuer) => `JWT issuer: ${issuer}`),
    `connection facts: ${facts}, search ${offsetLabel(viewOf(bytes).getUint32(Header.FACT_SEARCH, true))}`,
    ...program.stages.flatMap(({ action, dryRun, provider, connectionSearch, callSearch }, place) => [
      '',
      `stage ${place}: ${[action, provider, dryRun ? '(dry run)' : ''].filter(Boolean).join(' ')}`,
      `  connection search ${offsetLabel(connectionSearch)}, call search ${offsetLabel(callSearch)}`,
      ...(stages[place]?.rules ?? []).map(({ policy, rule }, rank) => `  rank ${rank}: ${policy} rule ${rule}`),
    ]),
    '',
    'records:',
    ...listRecords(bytes, attributes),
  ];
  return `${lines.map(printable).join('\n')}\n`;
}

function describe(bytes: Uint8Array, { manifest: { inputs, authentication }, stages }: Program): BytecodeDescription {
  const field = (at: Header): number => viewOf(bytes).getUint32(at, true);
  const has = (flag: PathFlag): boolean => (field(Header.PATH_FLAGS) & flag) !== 0;
  const unlessRefused = has(PathFlag.DECODE_SLASHES) ? 'decode' : 'keep';
  return {
    version: field(Header.VERSION),
    bytes: bytes.length,
    checksum: field(Header.CHECKSUM).toString(16).padStart(8, '0'),
    pathNormalization: {
      escapedSlashes: has(PathFlag.REFUSE_ESCAPED_SLASHES) ? 'refuse' : unlessRefused,
      canonicalize: has(PathFlag.CANONICALIZE),
      mergeSlashes: has(PathFlag.MERGE_SLASHES),
    },
    attributes: [...FIXED_SLOTS, ...inputs.map(inputName)],
    facts: field(Header.FACT_COUNT),
    stages: stages.map(({ action, dryRun, provider, firstRule, endRule }) => ({
      action,
      dryRun,
      provider: provider || undefined,
      rules: Array.from({ length: endRule - firstRule }, (_, rank) => ruleNameAt(bytes, firstRule + rank)),
    })),
    mtls: authentication && {
      mtls: authentication.mtls,
      portMtls: authentication.portMtls,
      trustDomains: authentication.trustDomains,
    },
    jwtIssuers: authentication?.jwt?.providers.map(({ issuer }) => issuer) ?? [],
  };
}

function inputName(input: Input): string {
  if (input.kind === 'claim') {
    return `claim${input.path.map((key) => `[${key}]`).join('')} (${input.view}, list depth ${input.depths.join(' or ')})`;
  }
  return 'name' in input ? `${input.kind}[${input.name}]` : input.kind;
}
