/** Headers to drop, then headers to add. A name may be added more than once. */
export interface HeaderEdit {
  readonly removeHeaders: readonly string[];
  readonly setHeaders: readonly (readonly [name: string, value: string])[];
}

/** Values by lower-case name; a list is a repeated header. */
export type HeaderValues = Record<string, string | string[] | undefined>;

/** Those that have held a list. Few do, and walking an object with no prototype is slow. */
const withRepeats = new WeakSet<HeaderValues>();

/**
 * The values of the wanted headers, or of all. `raw` alternates lower-case names and values, as they were on the wire:
 * Node's own header object joins some repeated headers and drops others.
 */
export function collectHeaders(raw: readonly string[], wanted?: ReadonlySet<string>): HeaderValues {
  const headers: HeaderValues = Object.create(null);
  for (let at = 0; at < raw.length; at += 2) {
    const name = raw[at] as string;
    if (wanted === undefined || wanted.has(name)) addValue(headers, name, raw[at + 1] as string);
  }
  return headers;
}

/** HTTP/2 splits the one cookie header into crumbs. As in Envoy, empty ones at the start leave no trace. */
export function joinCookieCrumbs(headers: HeaderValues): void {
  if (Array.isArray(headers.cookie)) {
    headers.cookie = headers.cookie.reduce((joined, crumb) => (joined === '' ? crumb : `${joined}; ${crumb}`));
  }
  if (headers.cookie === '') headers.cookie = undefined;
}

/** The values of one header, joined as HTTP allows. It allocates nothing when there is at most one. */
export function joinedValue(raw: readonly string[], name: string, separator = ','): string | undefined {
  let joined: string | undefined;
  for (let at = 0; at < raw.length; at += 2) {
    if (raw[at] === name) joined = joined === undefined ? raw[at + 1] : joined + separator + raw[at + 1];
  }
  return joined;
}

/** The value that Node's header object has for this name, once these edits are made. */
export function editedValue(raw: readonly string[], edits: readonly HeaderEdit[], name: string): string | undefined {
  let value = joinedValue(raw, name, ', ');
  for (const { removeHeaders, setHeaders } of edits) {
    if (value !== undefined && removeHeaders.includes(name)) value = undefined;
    for (const header of setHeaders) {
      if (header[0] === name) value = value === undefined ? header[1] : `${value}, ${header[1]}`;
    }
  }
  return value;
}

export function editValues(headers: HeaderValues, { removeHeaders, setHeaders }: HeaderEdit): void {
  for (const name of removeHeaders) delete headers[name];
  for (const [name, value] of setHeaders) addValue(headers, name, value);
}

/**
 * Makes the header object that a handler gets agree with the values that were judged. Node keeps only the first of
 * some repeated headers, and that need not be the one that a rule matched.
 */
export function showJudgedValues(shown: HeaderValues, judged: HeaderValues): void {
  if (!withRepeats.has(judged)) return;
  for (const name in judged) {
    const value = judged[name];
    if (Array.isArray(value)) shown[name] = name === 'set-cookie' ? value : value.join(name === 'cookie' ? '; ' : ', ');
  }
}

/** The list of names and values after these edits. Names may be in any case. */
export function editRawHeaders(raw: readonly string[], edits: readonly HeaderEdit[]): string[] {
  let edited = [...raw];
  for (const { removeHeaders, setHeaders } of edits) {
    const kept: string[] = [];
    for (let at = 0; at < edited.length; at += 2) {
      const name = edited[at] as string;
      if (!removeHeaders.includes(name.toLowerCase())) kept.push(name, edited[at + 1] as string);
    }
    for (const [name, value] of setHeaders) kept.push(name, value);
    edited = kept;
  }
  return edited;
}

function addValue(headers: HeaderValues, name: string, value: string): void {
  const earlier = headers[name];
  if (earlier === undefined) {
    headers[name] = value;
    return;
  }
  withRepeats.add(headers);
  if (typeof earlier === 'string') headers[name] = [earlier, value];
  else earlier.push(value);
}
