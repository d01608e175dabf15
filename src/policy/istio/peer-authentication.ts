import type { AuthenticationSettings, MtlsMode } from '../../rules/authentication.js';
import type { Field } from '../field.js';
import { quote } from '../nearest.js';
import { readEach, type Warn } from '../problems.js';
import { readAttachment, readSpec } from './attachment.js';
import type { PeerAuthentication } from './resources.js';
import { describe, hasSelector, oldestFirst } from './select.js';

export function readPeerAuthentication(document: Field): PeerAuthentication {
  const { mtls, portLevelMtls } = readSpec(document, ['selector', 'mtls', 'portLevelMtls']);
  const attachment = readAttachment(document);
  if (portLevelMtls?.entries().length === 0) portLevelMtls.fail('must name at least one port');
  if (!hasSelector(attachment)) portLevelMtls?.fail('needs a selector: a whole namespace has no ports');
  const ports = readEach(portLevelMtls?.entries() ?? [], (entry) => {
    const port = Number(entry.name);
    if (!/^[1-9]\d*$/.test(entry.name) || port > 0xffff)
      entry.fail(`${quote(entry.name)} is not a port from 1 to 65535`);
    return { port, mode: entry.kind === 'null' ? undefined : readMode(entry) };
  });
  ports.sort((a, b) => a.port - b.port);
  return { kind: 'PeerAuthentication', ...attachment, mode: mtls && readMode(mtls), ports };
}

function readMode(mtls: Field): MtlsMode | undefined {
  const mode = mtls.fields(['mode']).mode?.oneOf(['STRICT', 'PERMISSIVE', 'DISABLE', 'UNSET']);
  return mode === 'UNSET' ? undefined : mode;
}

/** Of those that select the workload, the oldest of each level counts: workload, then namespace, then mesh. */
export function lowerPeerAuthentications(
  selected: readonly PeerAuthentication[],
  rootNamespace: string,
  warn: Warn,
): Pick<AuthenticationSettings, 'mtls' | 'portMtls'> {
  const levels: { [Level in 'mesh' | 'namespace' | 'workload']?: PeerAuthentication } = {};
  for (const policy of oldestFirst(selected)) {
    const ignore = (why: string): void =>
      warn({ position: policy.position, message: `${describe(policy)} is ignored, as in Istio: ${why}` });
    const inRoot = policy.namespace === rootNamespace;
    const level = hasSelector(policy) ? 'workload' : inRoot ? 'mesh' : 'namespace';
    const older = levels[level];
    if (inRoot && level === 'workload') ignore('it has a selector, and is in the root namespace');
    else if (older) ignore(`${describe(older)} is for the same ${level}, and comes first by age and name`);
    else levels[level] = policy;
  }
  const mtls = levels.workload?.mode ?? levels.namespace?.mode ?? levels.mesh?.mode ?? 'PERMISSIVE';
  return { mtls, portMtls: levels.workload?.ports.map(({ port, mode }) => ({ port, mode: mode ?? mtls })) ?? [] };
}
