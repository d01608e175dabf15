import type { Field, Fields } from '../field.js';
import { quote } from '../nearest.js';
import { objectName } from '../options.js';
import type { Attachment, Labels } from './resources.js';
import { REVISION_LABEL } from './select.js';

/** Kubernetes's ObjectMeta. */
const METADATA = [
  'name',
  'namespace',
  'labels',
  'annotations',
  'generateName',
  'uid',
  'resourceVersion',
  'generation',
  'creationTimestamp',
  'deletionTimestamp',
  'deletionGracePeriodSeconds',
  'ownerReferences',
  'finalizers',
  'managedFields',
  'selfLink',
  'clusterName',
] as const;

export const ATTACHMENT_FIELDS = ['selector', 'targetRef', 'targetRefs'] as const;

const GROUP_OF_TARGET = {
  Gateway: 'gateway.networking.k8s.io',
  GatewayClass: 'gateway.networking.k8s.io',
  Service: 'core',
  ServiceEntry: 'networking.istio.io',
} as const;
const TARGET_KINDS = Object.keys(GROUP_OF_TARGET) as (keyof typeof GROUP_OF_TARGET)[];

/** Reads whom a resource is for. It looks at no other part of the spec. */
export function readAttachment(document: Field): Attachment {
  const { metadata = document.missing('metadata'), spec } = document.fields([
    'apiVersion',
    'kind',
    'metadata',
    'spec',
    'status',
  ]);
  const { name = metadata.missing('name'), namespace, creationTimestamp, labels } = metadata.fields(METADATA);
  const revision = labels?.kind === 'map' ? labels.get(REVISION_LABEL)?.text : undefined;
  const [selector, targetRef, targetRefs] = ATTACHMENT_FIELDS.map((field) => spec?.get(field));
  if ([selector, targetRef, targetRefs?.items()[0]].filter(Boolean).length > 1) {
    spec?.fail('only one of selector, targetRef and targetRefs may be set');
  }
  return {
    name: objectName(name),
    namespace: namespace?.string() ? objectName(namespace) : undefined,
    createdAt: creationTimestamp && readTime(creationTimestamp),
    ...(revision !== undefined && { revision }),
    selector: readSelector(selector?.fields(['matchLabels']).matchLabels),
    targetRefs: targetRef ? [readTarget(targetRef)] : (targetRefs?.list(readTarget) ?? []),
    position: name.position,
  };
}

/** A resource's spec, which may be left out. */
export function readSpec<const Name extends string>(document: Field, names: readonly Name[]): Fields<Name> {
  return document.get('spec')?.fields(names) ?? {};
}

export function readSelector(labels: Field | undefined): Labels {
  for (const label of labels?.entries() ?? []) {
    if (!label.name) label.fail("a label's key must not be empty");
    if (`${label.name}${label.string()}`.includes('*')) label.fail('a selector cannot hold a wildcard');
  }
  return labels?.stringMap() ?? {};
}

function readTime(field: Field): number {
  const time = /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:\d\d)$/i.test(field.string()) ? Date.parse(field.text) : Number.NaN;
  return Number.isNaN(time)
    ? field.fail(`expected a time such as "2024-01-31T12:00:00Z", found ${quote(field.text)}`)
    : time;
}

function readTarget(target: Field): Attachment['targetRefs'][number] {
  const given = target.fields(['group', 'kind', 'name', 'namespace']);
  const kind = (given.kind ?? target.missing('kind')).oneOf(TARGET_KINDS);
  if ((given.group?.string() || 'core') !== GROUP_OF_TARGET[kind]) {
    (given.group ?? target).fail(`the group of a ${kind} is "${GROUP_OF_TARGET[kind]}"`);
  }
  if (given.namespace?.string())
    given.namespace.fail("a target is always in the policy's own namespace; leave this out");
  return { kind, name: (given.name ?? target.missing('name')).nonEmptyString() };
}
