import fc from 'fast-check';

export const SEED = Number(process.env.PROPERTY_SEED ?? 1);
export const SCALE = Number(process.env.PROPERTY_SCALE ?? 1);

/** `count` times the scale of an arbitrary's values. Each costs a process, so none is shrunk. */
export function draw(arbitrary, count, salt = 0) {
  return fc.sample(fc.noBias(arbitrary), { seed: SEED * 1000 + salt, numRuns: Math.ceil(count * SCALE) });
}
