/** What went wrong, for programs. Codes are stable; messages are for people and may change. */
export type ErrorCode =
  /** Policy text that cannot be read, understood or applied. The error is a {@link PolicyError}. */
  | 'ERR_POLICY_INVALID'
  /** Bytecode that is damaged, or of a later format. */
  | 'ERR_BYTECODE_INVALID'
  /** A request, or a policy test, that does not have the documented shape. */
  | 'ERR_REQUEST_INVALID'
  /** An option, flag or setting that is missing or wrong. */
  | 'ERR_OPTION_INVALID'
  /** Input past a documented limit of size, nesting or rate. */
  | 'ERR_LIMIT_EXCEEDED'
  /** A call on something that was closed. */
  | 'ERR_CLOSED'
  | 'ERR_SPIFFE_ID_INVALID'
  /** A certificate, key or JWT-SVID that fails validation. */
  | 'ERR_SVID_INVALID'
  | 'ERR_BUNDLE_INVALID'
  /** A peer that is valid, but not the one expected. */
  | 'ERR_PEER_UNEXPECTED'
  /** A file, server or key endpoint that cannot be reached, or that refuses us. */
  | 'ERR_SOURCE_UNAVAILABLE'
  /** Policy or identity did not arrive in time. */
  | 'ERR_START_TIMEOUT'
  /** The control plane's state is damaged, or of a later format. */
  | 'ERR_STATE_INVALID'
  /** Another process holds the control plane's state. */
  | 'ERR_STATE_LOCKED';

/** Every error that meshward throws or reports. Branch on `code`. */
export class MeshwardError extends Error {
  override name = 'MeshwardError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** A place in policy text. Lines and columns count from 1. */
export interface SourcePosition {
  readonly file: string;
  readonly line: number;
  readonly column: number;
}

/** One problem in a policy, as an error or a warning. */
export interface Diagnostic {
  readonly message: string;
  /** Absent for a policy that did not come from text. */
  readonly position?: SourcePosition | undefined;
  /** The path to the field, such as `spec.rules[0].from`. */
  readonly field?: string | undefined;
}

/** Policy that was refused, with each problem found in it. */
export class PolicyError extends MeshwardError {
  override name = 'PolicyError';

  constructor(readonly diagnostics: readonly Diagnostic[]) {
    super('ERR_POLICY_INVALID', diagnostics.map(formatDiagnostic).join('\n'));
  }
}

/** `file:line:column: field: message`, on one line. */
export function formatDiagnostic({ message, position, field }: Diagnostic): string {
  const place = position && `${position.file}:${position.line}:${position.column}`;
  return printable([place, field, message].filter(Boolean).join(': '));
}

/** Escapes control and direction characters, so that users' text cannot forge a log line or steer a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The message of whatever was thrown. */
export function messageOf(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : String(thrown);
}
