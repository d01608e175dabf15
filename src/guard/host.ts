/** What RFC 3986 allows in a host and port. A slash or an at sign would change a URL that a framework builds from it. */
const VALID_HOST = /^[\w.~%!$&'()*+,;=:[\]-]+$/;
/** Most calls name the same host as the one before. */
let lastValidHost: string | undefined;

/** The host, unless it is malformed. */
export function validHost(host: string | undefined): string | undefined {
  if (host === undefined || host === lastValidHost) return host;
  if (!VALID_HOST.test(host)) return undefined;
  lastValidHost = host;
  return host;
}
