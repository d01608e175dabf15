import { rounded } from '../report.mjs';
import { median } from '../timing.mjs';

/** The median, then the least and the most. */
export function spread(values: readonly number[], show: (value: number) => string = rounded): string {
  return `${show(median(values))} (${show(Math.min(...values))} to ${show(Math.max(...values))})`;
}
