import { PolicyError } from '../errors.js';
import { type Filter, readFilters } from './envoy/filters.js';
import { camelCase, message } from './envoy/message.js';
import type { Field } from './field.js';
import { POLICY_FILE_NAME } from './files.js';
import { readResource } from './istio/read-resource.js';
import type { Resource } from './istio/resources.js';
import { withoutDuplicates } from './istio/select.js';
import { RuleCounter } from './limits.js';
import { onceEach, readEach, type Warn } from './problems.js';
import type { PolicyText } from './text.js';
import { readDocuments } from './yaml.js';

/** Validated policy, not yet tied to a workload. At most one of the lists has anything in it. */
export interface Policies {
  readonly resources: readonly Resource[];
  readonly filters: readonly Filter[];
}

/** Reads YAML or JSON texts, and throws a PolicyError with the problems of all. */
export function readPolicies(texts: readonly PolicyText[], warn: Warn, counter?: RuleCounter): Policies {
  return readPolicyDocuments(atLeastOneDocument(texts), warn, counter);
}

/** An emptied file must not turn into "allow everything". */
function* atLeastOneDocument(texts: readonly PolicyText[]): Generator<Field> {
  let isEmpty = true;
  for (const document of readDocuments(texts)) {
    isEmpty = false;
    yield document;
  }
  if (!isEmpty) return;
  const what = texts.length === 1 ? `${texts[0]?.file} is empty` : 'there is no policy file, or all are empty';
  throw new PolicyError([{ message: `${what}; to allow every call, write a policy with "rules: [{}]"` }]);
}

export function readPolicyDocuments(documents: Iterable<Field>, warn: Warn, counter = new RuleCounter()): Policies {
  const warnOnce = onceEach(warn);
  const resources: Resource[] = [];
  const filters: Field[] = [];

  const read = (document: Field): void => {
    if (document.kind === 'list') return void document.list(read);
    if (document.kind === 'string' && POLICY_FILE_NAME.test(document.text)) {
      document.fail("expected policy text, found a file's name; read the file first");
    }
    if (document.kind !== 'map' && document.kind !== 'unreadable') document.fail(NEITHER);
    const keys = document.entries().map(({ name }) => name);
    const has = (...names: string[]): boolean => keys.some((key) => names.includes(camelCase(key)));
    if (has('apiVersion', 'kind')) {
      if (isList(document)) return void document.fields(['apiVersion', 'kind', 'metadata', 'items']).items?.list(read);
      const resource = readResource(document, counter, warnOnce);
      if (resource) resources.push(resource);
    } else if (has('httpFilters')) {
      message(document, ['httpFilters']).httpFilters?.list((filter) => filters.push(filter));
    } else if (has('cases')) {
      document.fail('this is a test suite, not a policy; run it with "meshward test"');
    } else if (has('typedConfig', '@type', 'name')) {
      filters.push(document);
    } else {
      document.fail(NEITHER);
    }
  };
  readEach(documents, read);

  if (resources.length > 0) {
    filters[0]?.fail(
      'Envoy filters and Istio resources cannot be mixed, as nothing says in which order they would run',
    );
  }
  return { resources: withoutDuplicates(resources), filters: readFilters(filters, warnOnce, counter) };
}

const NEITHER =
  'expected a Kubernetes resource (with "apiVersion" and "kind") or an Envoy filter (with "name" and "typed_config")';

/** Whatever has `items` is a list, so that a slip in its kind cannot hide the policies in it. */
function isList(document: Field): boolean {
  return document.get('kind')?.text === 'List' || (document.get('items') !== undefined && !document.get('spec'));
}
