import { lowerTexts } from '#dist/policy/lower';

/** Lowers YAML text, or documents given as data, and keeps the warnings. */
export function lower(input, options = {}) {
  const warnings = [];
  const texts = [{ file: 'policy.yaml', text: textOf(input) }];
  return { ...lowerTexts(texts, options, (warning) => warnings.push(warning)), warnings };
}

export function textOf(input) {
  if (typeof input === 'string') return input;
  return [input]
    .flat()
    .map((document) => JSON.stringify(document))
    .join('\n---\n');
}

/** An Istio security resource, in the namespace `shop` unless told. */
export function resource(kind, spec, metadata = {}) {
  return { apiVersion: 'security.istio.io/v1', kind, metadata: { name: 'p', namespace: 'shop', ...metadata }, spec };
}

export function authorizationPolicy(spec, metadata) {
  return resource('AuthorizationPolicy', spec, metadata);
}

/** An Envoy filter, where `type` follows `envoy.extensions.filters.`. */
export function envoyFilter(type, config, name = type) {
  return { name, typed_config: { '@type': `type.googleapis.com/envoy.extensions.filters.${type}`, ...config } };
}

export function rbacFilter(config) {
  return envoyFilter('http.rbac.v3.RBAC', config);
}
