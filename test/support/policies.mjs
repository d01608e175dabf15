import assert from 'node:assert/strict';
import { compile, Engine } from 'meshward';
import { lowerTexts } from '#dist/policy/lower';
import { interpret } from '#dist/rules/interpreter';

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

/** Decides requests by the engine, and holds each whole decision to the interpreter's. */
export function decider(input, options, providers) {
  const { ruleSet } = lower(input, options);
  const engine = Engine.load(compile(textOf(input), { ...options, onWarning() {} }), { providers });
  return (request) => {
    const decision = engine.check(request);
    const [actual, expected] = [decision, interpret(ruleSet, request, providers)].map(asJson);
    assert.deepEqual(actual, expected, `the engine and the interpreter differ on ${JSON.stringify(request)}`);
    return decision;
  };
}

function asJson(value) {
  return JSON.parse(JSON.stringify(value));
}

/** Holds a policy to the requests that it must allow, and those that it must deny. */
export function assertVerdicts(input, { allow = [], deny = [], options, providers }) {
  const decide = decider(input, options, providers);
  for (const request of allow) assert.equal(decide(request).allowed, true, `must allow ${JSON.stringify(request)}`);
  for (const request of deny) assert.equal(decide(request).allowed, false, `must deny ${JSON.stringify(request)}`);
}

/** The error that refuses this input. */
export function refusalOf(input, options) {
  try {
    lower(input, options);
  } catch (error) {
    return error;
  }
  return assert.fail('the input was accepted');
}
