// What text each field of a request can hold by the time that rules see it.
import { regex } from '../../policy/conditions.js';
import type { PathSteps, StringAttribute } from '../../rules/tree.js';
import { isPath, isPeer } from '../sample-values.js';
import type { TextDemand } from './text.js';

const must = (pattern: string): TextDemand => ({ match: regex(`(?s)${pattern}`), wanted: true });
const pathNever = (pattern: string): TextDemand => {
  return { match: regex(`(?is).*(?:${pattern})`), wanted: false, ignoresQuery: true };
};

const NO_FRAGMENT = must('[^#]*');
const NO_ESCAPED_SLASH = pathNever('(?:%2f|%5c).*');
const NO_EMPTY_SEGMENT = pathNever('.//.*|//.+');
const CANONICAL = [
  must('/.*'),
  pathNever(String.raw`/\.\.?(?:/.*)?`),
  // Bytes that are escaped or refused, and the escapes of letters, digits and "-._~", which are decoded.
  pathNever(String.raw`(?:[\x00"<>\\^\x60{|}\x80-\xff]|%(?:00|2[de]|3\d|[46][1-9a-f]|[57][\da]|5f|7e)).*`),
];

const SENT_PATH = must(String.raw`/[^\x00-\x20\x7f]*`);
const SENT_METHOD = must('[A-Z][A-Z_-]*');
const SENT_HOST = must(String.raw`[^\x00-\x20\x7f/]+`);
const SENT_HEADER = must(String.raw`[^\x00\r\n]*`);
const SPIFFE_ID = must(String.raw`spiffe://[a-z0-9._-]+(?:/[\w.-]+)+`);

/** With `isOrdinary`, only what a client can send, and a certificate can hold. */
export function formOf(attribute: StringAttribute, steps: PathSteps, isOrdinary: boolean): TextDemand[] {
  if (isPath(attribute)) {
    return [
      NO_FRAGMENT,
      ...(steps.escapedSlashes === 'keep' ? [] : [NO_ESCAPED_SLASH]),
      ...(steps.canonicalize ? CANONICAL : []),
      ...(steps.mergeSlashes ? [NO_EMPTY_SEGMENT] : []),
      ...(isOrdinary ? [SENT_PATH] : []),
    ];
  }
  if (!isOrdinary) return [];
  if (isPeer(attribute)) return [SPIFFE_ID];
  if (attribute.kind !== 'header') return [];
  if (attribute.name === ':method') return [SENT_METHOD];
  return [attribute.name === ':authority' ? SENT_HOST : SENT_HEADER];
}
