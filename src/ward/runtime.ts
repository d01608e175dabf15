import type { Diagnostic } from '../errors.js';
import { invalidOption } from '../identity/options.js';

const OTHER_RUNTIMES = { bun: 'Bun', deno: 'Deno' };

/**
 * Bun and Deno report a Node version, but fail every mTLS connection that we terminate. Throws for them, or gives a
 * warning where only plaintext is to be served.
 */
export function checkRuntime(versions: NodeJS.ProcessVersions, hasIdentity: boolean): Diagnostic | undefined {
  const [, name] = Object.entries(OTHER_RUNTIMES).find(([key]) => versions[key]) ?? [];
  if (name === undefined) return undefined;
  const message = `meshward needs Node: on ${name} it cannot terminate mTLS`;
  if (hasIdentity) throw invalidOption(`${message}; run this program with node`);
  return { message: `${message}, and its plaintext servers are untested` };
}
