/** Headers whose repeats Envoy joins into one value before any filter sees them, each with its separator. */
export const COALESCED_HEADERS: ReadonlyMap<string, string> = new Map([['cookie', '; ']]);
