import { type Diagnostic, PolicyError } from '../errors.js';

/** Takes something that the author should know, but that does not stop the policy from applying. */
export type Warn = (warning: Diagnostic) => void;

const MAX_PROBLEMS = 20;

/** Runs `read` on every item even when some are refused, then throws all their problems as one error. */
export function readEach<T, R>(items: Iterable<T>, read: (item: T) => R): R[] {
  const results: R[] = [];
  const problems: Diagnostic[] = [];
  const note = (thrown: unknown): void => {
    if (!(thrown instanceof PolicyError)) throw thrown;
    problems.push(...thrown.diagnostics);
  };
  try {
    for (const item of items) {
      try {
        results.push(read(item));
      } catch (thrown) {
        note(thrown);
        if (problems.length >= MAX_PROBLEMS) break;
      }
    }
  } catch (thrown) {
    // The items may themselves be read as they are asked for.
    note(thrown);
  }
  if (problems.length > 0) throw new PolicyError(problems.slice(0, MAX_PROBLEMS));
  // A copy has no spare capacity, which would be most of a large policy's memory.
  return results.slice();
}

/** Passes each distinct message on once, as one cause can recur in thousands of rules. */
export function onceEach(warn: Warn): Warn {
  const seen = new Set<string>();
  return (warning) => {
    if (!seen.has(warning.message)) warn(warning);
    seen.add(warning.message);
  };
}
