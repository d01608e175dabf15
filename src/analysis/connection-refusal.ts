import type { AuthenticationSettings } from '../rules/authentication.js';
import type { Request } from '../rules/request.js';

/** The engine decides calls. Whether a connection may be plaintext is settled before it runs. */
export function connectionRefusal(
  { mtls, portMtls }: AuthenticationSettings,
  { peer, local }: Request,
): string | undefined {
  const mode = portMtls.find(({ port }) => port === local?.port)?.mode ?? mtls;
  if (peer?.principal === undefined) return mode === 'STRICT' ? 'it is plaintext, and mTLS is STRICT' : undefined;
  return mode === 'DISABLE' ? 'it has a principal, and mTLS is DISABLE' : undefined;
}
