import { type Diagnostic, formatDiagnostic, MeshwardError } from '../errors.js';
import { MAX_RULES } from '../rules/tree.js';

export const MAX_TEXT_BYTES = 64 * 1024 * 1024;
export const MAX_NESTING = 100;
/** What aliases may add to the input. A long string counts once for each 64 characters. */
export const MAX_ALIASED_VALUES = 1_000_000;
/** The parser holds a whole document, so this bounds its memory. 100,000 rules in Envoy's form have 2 to 4.2 million. */
export const MAX_DOCUMENT_ENTRIES = 5_000_000;
/** Each ext_authz filter searches those before it. */
export const MAX_FILTERS = 1000;

export function limitExceeded(diagnostic: Diagnostic): MeshwardError {
  return new MeshwardError('ERR_LIMIT_EXCEEDED', formatDiagnostic(diagnostic));
}

export function tooDeep(position?: Diagnostic['position']): MeshwardError {
  return limitExceeded({ position, message: `nesting is over the limit of ${MAX_NESTING} levels` });
}

/** `bytes` is the size of all the input so far, which `file` completes. */
export function checkTextSize(bytes: number, file: string): void {
  if (bytes > MAX_TEXT_BYTES) throw limitExceeded({ message: `${file}: the input is over the limit of 64 MB` });
}

/** Counts rules before they are read, so that too many are refused at once. */
export class RuleCounter {
  private count = 0;

  add(rules: number, position: Diagnostic['position']): void {
    this.count += rules;
    if (this.count <= MAX_RULES) return;
    throw limitExceeded({ position, message: 'the policies are over the limit of 100,000 rules' });
  }
}
