// Istio's admission checks on single values (pkg/config/security). Each gives the problem, if there is one.
import { messageOf } from '../../errors.js';
import { parseTemplate } from '../../rules/template.js';
import { isTemplate, parseIpBlock, pathMatch } from './values.js';

export type ValueCheck = (text: string) => string | undefined;

/** Such a value becomes a regular expression, which must stay under the matcher's limit. */
const MAX_NAME_LENGTH = 4096;
const MAX_SERVICE_ACCOUNT_LENGTH = 320;

export const checkName: ValueCheck = (text) =>
  text.length > MAX_NAME_LENGTH ? `is over ${MAX_NAME_LENGTH} characters long` : undefined;

export const checkSegment: ValueCheck = (text) => (text.includes('/') ? 'must not hold a "/"' : checkName(text));

export const checkIpBlock: ValueCheck = (text) =>
  parseIpBlock(text) ? undefined : 'is not an IP address or a CIDR range, such as "10.0.0.0/8"';

export const checkPort: ValueCheck = (text) =>
  /^\d+$/.test(text) && Number(text) <= 0xffff ? undefined : 'is not a port from 0 to 65535';

export const checkServiceAccount: ValueCheck = (text) => {
  if (text.length > MAX_SERVICE_ACCOUNT_LENGTH) return `is over ${MAX_SERVICE_ACCOUNT_LENGTH} characters long`;
  if (text.includes('*')) return 'must not hold a wildcard';
  return /^[^/]+(\/[^/]+)?$/.test(text) ? undefined : 'must be "name" or "namespace/name"';
};

export const checkTrustDomain: ValueCheck = (text) =>
  checkSegment(text) ?? (/^(\*[^*]*|[^*]*\*?)$/.test(text) ? undefined : 'may have one "*", at its start or its end');

export const checkPath: ValueCheck = (text) => {
  if (!/[{}]/.test(text)) return undefined;
  const literals = text.split('/').filter((segment) => segment !== '{*}' && segment !== '{**}');
  if (!isTemplate(text) || literals.some((segment) => /[{}]/.test(segment))) {
    return 'may have braces only as a whole segment, "{*}" or "{**}"';
  }
  if (literals.some((segment) => segment.includes('*'))) return 'is a template, so write "{*}" or "{**}" for a "*"';
  try {
    parseTemplate(pathMatch(text).text);
    return undefined;
  } catch (thrown) {
    return `is not a valid template: ${messageOf(thrown)}`;
  }
};
