import { type Diagnostic, type ErrorCode, MeshwardError, messageOf, PolicyError } from '../errors.js';

/** Slow, stateless work. Its module exports it as `job`; input and output are plain data, as they cross threads. */
export interface Job<Input, Output> {
  /** The module's `__filename`. */
  readonly file: string;
  run(input: Input, warn: (warning: Diagnostic) => void): Output;
}

/** How a run ended, as plain data: an error would lose its class and its fields between threads. */
export type Outcome<Output> =
  | { readonly output: Output; readonly warnings: readonly Diagnostic[] }
  | { readonly diagnostics: readonly Diagnostic[] }
  | { readonly failure: { readonly code: ErrorCode; readonly message: string } };

export function perform<Input, Output>(job: Job<Input, Output>, input: Input): Outcome<Output> {
  const warnings: Diagnostic[] = [];
  try {
    return { output: job.run(input, (warning) => warnings.push(warning)), warnings };
  } catch (error) {
    if (error instanceof PolicyError) return { diagnostics: error.diagnostics };
    if (error instanceof MeshwardError) return { failure: { code: error.code, message: error.message } };
    return { diagnostics: [{ message: messageOf(error) }] };
  }
}

/** Returns, warns and throws as the job itself did. */
export function unwrap<Output>(outcome: Outcome<Output>, warn: (warning: Diagnostic) => void): Output {
  if ('diagnostics' in outcome) throw new PolicyError(outcome.diagnostics);
  if ('failure' in outcome) throw new MeshwardError(outcome.failure.code, outcome.failure.message);
  for (const warning of outcome.warnings) warn(warning);
  return outcome.output;
}
