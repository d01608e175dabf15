export const JWT_FILTER = 'envoy.filters.http.jwt_authn';
export const HTTP_RBAC_FILTER = 'envoy.filters.http.rbac';
export const NETWORK_RBAC_FILTER = 'envoy.filters.network.rbac';
/** Envoy has no matcher for `request.attributes[name]`, so its form of such a test is metadata of this name. */
export const ATTRIBUTES_FILTER = 'meshward.attributes';

/** In Envoy the RBAC filter leaves its own results here, so to call them absent would change verdicts. */
export function isRbacResult(filter: string): boolean {
  return filter === HTTP_RBAC_FILTER || filter === NETWORK_RBAC_FILTER || filter === 'envoy.common';
}

export const RBAC_RESULT_UNSUPPORTED = "a rule cannot test the metadata that holds another RBAC filter's result";

export function neverSet(what: string): string {
  return `nothing here sets ${what}, so it is always absent: a test of it is false, and its negation true`;
}
