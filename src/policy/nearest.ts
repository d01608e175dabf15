import { distance } from 'fastest-levenshtein';

const LONGEST_QUOTE = 120;

/** The known name that `name` is most likely a slip for, if any is within `tolerance` edits. */
export function nearestName(
  name: string,
  known: readonly string[],
  tolerance = Math.max(2, Math.floor(name.length / 3)),
): string | undefined {
  if (name.length > LONGEST_QUOTE) return undefined;
  let nearest: string | undefined;
  let least = tolerance + 1;
  for (const candidate of known) {
    const edits = distance(name.toLowerCase(), candidate.toLowerCase());
    if (edits < least) [nearest, least] = [candidate, edits];
  }
  return nearest;
}

/** `unknown field "pahts"; did you mean "paths"?`, or the choices when none is near. */
export function unknownName(what: string, name: string, known: readonly string[]): string {
  const nearest = nearestName(name, known);
  const advice = nearest ? `did you mean "${nearest}"?` : `expected ${known.join(', ') || 'none here'}`;
  return `unknown ${what} ${quote(name)}; ${advice}`;
}

/** Users' text for a message, cut short when long. */
export function quote(text: string): string {
  return JSON.stringify(text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}...` : text);
}
