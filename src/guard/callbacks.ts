export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/** Runs a user's callback whose result is not needed. What it throws or rejects with goes to `failed`. */
export function callContained(callback: () => unknown, failed: (thrown: unknown) => void): void {
  try {
    const result = callback();
    if (isThenable(result)) result.then(undefined, failed);
  } catch (thrown) {
    failed(thrown);
  }
}
