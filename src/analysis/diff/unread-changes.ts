// Changes that can alter a mesh's verdicts, in text that no rule tree holds.
import { isDeepStrictEqual } from 'node:util';
import type { SourcePosition } from '../../errors.js';
import { camelCase } from '../../policy/envoy/message.js';
import type { Field } from '../../policy/field.js';
import type { PolicyText } from '../../policy/text.js';
import { readDocuments } from '../../policy/yaml.js';
import { groupBy } from '../attachments.js';
import type { NotCompared } from './not-compared.js';

interface Unread {
  readonly resource: string;
  readonly position: SourcePosition | undefined;
  readonly content: unknown;
}

/** These patch or extend a sidecar's filters, or set its inbound ports or the mesh's config. */
const KINDS = /^(EnvoyFilter|WasmPlugin|TrafficExtension|Sidecar|ProxyConfig|IstioOperator)$/i;
const EXT_AUTHZ = 'an ext_authz filter';

/** Both sides must already have been read as policies, so that they are known to be well formed. */
export function unreadChanges(oldTexts: readonly PolicyText[], newTexts: readonly PolicyText[]): NotCompared[] {
  const byName = (texts: readonly PolicyText[]): Map<string, Unread[]> => {
    const found: Unread[] = [];
    for (const document of readDocuments(texts)) for (const unread of unreadIn(document)) found.push(unread);
    return groupBy(found, ({ resource }) => resource);
  };
  const [before, after] = [byName(oldTexts), byName(newTexts)];
  return [...new Set([...after.keys(), ...before.keys()])].flatMap((resource) => {
    const [was = [], is = []] = [before.get(resource), after.get(resource)];
    const [oldContent, newContent] = [was, is].map((side) => side.map(({ content }) => content));
    if (isDeepStrictEqual(oldContent, newContent)) return [];
    const { position } = is[0] ?? was[0] ?? {};
    if (resource !== EXT_AUTHZ) return { resource, position, reason: 'only Istio and Envoy can apply it' };
    // One that comes or goes shows as a CUSTOM rule.
    if (was.length === 0 || is.length === 0) return [];
    return { resource, position, reason: 'its server and its failure mode are not read' };
  });
}

function unreadIn(document: Field): Unread[] {
  if (document.kind === 'list') return document.children.flatMap(unreadIn);
  const member = (name: string): Field | undefined => document.children.find((one) => camelCase(one.name) === name);
  const inner = member('spec') ? undefined : (member('items') ?? member('httpFilters') ?? member('typedConfig'));
  if (inner) return unreadIn(inner);
  if (member('@type')?.text.endsWith('.ExtAuthz')) {
    return [{ resource: EXT_AUTHZ, position: document.position, content: document.plain() }];
  }

  const [apiVersion = '', kind = ''] = [member('apiVersion')?.text, member('kind')?.text];
  const meshConfig = kind === 'ConfigMap' ? childOf(member('data'), 'mesh') : undefined;
  if (!meshConfig && !KINDS.test(kind) && !apiVersion.startsWith('extensions.istio.io/')) return [];
  const [namespace, name, labels] = ['namespace', 'name', 'labels'].map((key) => childOf(member('metadata'), key));
  return [
    {
      resource: `${kind} ${namespace?.text ? `${namespace.text}/` : ''}${name?.text ?? ''}`,
      position: (name ?? document).position,
      content: [(meshConfig ?? member('spec'))?.plain(), childOf(labels, 'istio.io/rev')?.text],
    },
  ];
}

/** Nothing validates these objects, so any part may be of any type. */
function childOf(parent: Field | undefined, name: string): Field | undefined {
  return parent?.children.find((child) => child.name === name);
}
