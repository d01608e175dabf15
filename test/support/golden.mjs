// Istio's own translation fixtures: the policies that go into istiod, and the Envoy filters that come out.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { sharedFolder } from './shared.mjs';

export const { path, skip } = sharedFolder('istio-golden');
export const WORKLOAD = { namespace: 'foo', labels: { app: 'httpbin', version: 'v1' }, rootNamespace: '' };

const one = (name, mesh) => ({ input: name, outputs: [`${name}-out`], mesh });
const two = (name, input = name) => ({ input, outputs: [`${name}-out1`, `${name}-out2`] });
const domains = (trustDomain, ...trustDomainAliases) => ({ trustDomain, trustDomainAliases });

export const PAIRS = [
  one('allow-empty-rule'),
  one('allow-full-rule'),
  one('allow-nil-rule'),
  one('allow-path'),
  one('audit-full-rule'),
  one('deny-empty-rule'),
  one('dry-run-allow'),
  one('dry-run-mix'),
  one('multiple-policies'),
  one('single-policy'),
  one('trust-domains'),
  two('deny-and-allow'),
  two('dry-run-allow-and-deny'),
  one('simple-policy-td-aliases', domains('td1', 'cluster.local')),
  one('simple-policy-multiple-td-aliases', domains('td1', 'cluster.local', 'some-td')),
  one('simple-policy-principal-with-wildcard', domains('td1', 'foobar')),
  one('td-aliases-source-principal', domains('new-td', 'old-td', 'some-trustdomain')),
  two('custom-grpc-provider', 'custom-simple-http'),
  two('custom-grpc-provider-no-namespace', 'custom-simple-http'),
  two('custom-http-provider', 'custom-simple-http'),
  two('custom-bad-multiple-providers'),
  // istiod turns the rules of a provider that it lacks into DENY rules; we refuse the same calls for another reason.
  { input: 'custom-simple-http', outputs: ['custom-bad-out'], hasNoProvider: true },
];

export const read = (name) => readFileSync(join(path, `${name}.yaml`), 'utf8');
