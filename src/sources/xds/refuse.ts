import { PolicyError } from '../../errors.js';

export function refuse(message: string, field?: string): never {
  throw new PolicyError([{ message, field }]);
}

/** Refuses a message that sets one of these fields, each of which could change a verdict. */
export function refuseFields(message: object | undefined, names: readonly string[]): void {
  const name = names.find((field) => (message as Record<string, unknown> | undefined)?.[field]);
  if (name) refuse('is not supported, and could change a verdict', name);
}

/** Runs `read`, and says in its errors where in the resource they lie. */
export function within<Value>(place: string, read: () => Value): Value {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    throw new PolicyError(
      error.diagnostics.map(({ message, field }) => ({ message, field: field ? `${place}: ${field}` : place })),
    );
  }
}
