import { join } from 'node:path';
import { scratchFolder } from './scratch.mjs';
import { eventually, recorder } from './wait.mjs';

export function fileOf(content) {
  return join(scratchFolder({ file: content }), 'file');
}

/** Watches a source until the test ends. A policy source takes a `context`. */
export function watching(t, source, ...context) {
  const seen = recorder();
  const subscription = source.watch(...context, seen);
  t.after(() => subscription.close());
  const reader = (list) => {
    let read = 0;
    /** The first entry not yet read that passes `wanted`. */
    return async (wanted = () => true) => {
      const found = () => list.findIndex((entry, place) => place >= read && wanted(entry)) + 1;
      read = await eventually(found).catch(() => {
        throw new Error(`${source.description} gave nothing that passes ${wanted}; its errors: ${seen.errors}`);
      });
      return list[read - 1];
    };
  };
  return { ...seen, subscription, next: reader(seen.updates), nextError: reader(seen.errors) };
}
