import { MeshwardError, PolicyError } from '../errors.js';
import { PATH_STEPS, type PathNormalization } from '../rules/tree.js';
import { Field } from './field.js';
import { quote } from './nearest.js';

/** The workload that Istio resources must select, and the settings of its mesh. */
export interface PolicyOptions {
  /** With neither this nor `labels`, the workload is the one that the policies imply. */
  readonly namespace?: string | undefined;
  readonly labels?: Readonly<Record<string, string>> | undefined;
  /** Policies here reach every namespace. Default `istio-system`. */
  readonly rootNamespace?: string | undefined;
  /** The control plane's revision. Resources labelled `istio.io/rev` for another do not apply. Default: that label. */
  readonly revision?: string | undefined;
  /** Default `cluster.local`. */
  readonly trustDomain?: string | undefined;
  readonly trustDomainAliases?: readonly string[] | undefined;
  /** Default `BASE`. */
  readonly pathNormalization?: PathNormalization | undefined;
  /** Lets one workload's CUSTOM policies name several providers. Otherwise their rules deny, as by Istio's default. */
  readonly multipleProviders?: boolean | undefined;
}

export const DEFAULT_ROOT_NAMESPACE = 'istio-system';
export const DEFAULT_TRUST_DOMAIN = 'cluster.local';
export const PATH_NORMALIZATIONS = Object.keys(PATH_STEPS) as PathNormalization[];

const OPTIONS = [
  'namespace',
  'labels',
  'rootNamespace',
  'revision',
  'trustDomain',
  'trustDomainAliases',
  'pathNormalization',
  'multipleProviders',
] as const;

/** A misspelt or mistyped option would select other policies than the caller means, so it is refused. */
export function checkOptions(options: unknown, checkedByCaller: readonly string[] = []): void {
  try {
    checkOptionFields(Field.of(blanked(options, checkedByCaller), 'options'), checkedByCaller);
  } catch (thrown) {
    throw thrown instanceof PolicyError ? new MeshwardError('ERR_OPTION_INVALID', thrown.message) : thrown;
  }
}

export function checkOptionFields(options: Field, checkedByCaller: readonly string[] = []): void {
  const given = options.fields([...OPTIONS, ...checkedByCaller]);
  if (given.namespace) objectName(given.namespace);
  given.labels?.stringMap();
  if (given.rootNamespace?.string()) objectName(given.rootNamespace);
  if (given.revision) objectName(given.revision);
  if (given.trustDomain) trustDomain(given.trustDomain);
  given.trustDomainAliases?.list(trustDomain);
  given.pathNormalization?.oneOf(PATH_NORMALIZATIONS);
  given.multipleProviders?.boolean();
}

/** Such options hold code, which is no data to walk through. */
function blanked(options: unknown, names: readonly string[]): unknown {
  if (Object.prototype.toString.call(options) !== '[object Object]') return options;
  return { ...(options as object), ...Object.fromEntries(names.map((name) => [name, null])) };
}

/** Looser than Kubernetes, which never sees these files; it keeps `namespace/name` and Envoy's rule names unambiguous. */
export function objectName(field: Field): string {
  const name = field.nonEmptyString();
  if (/^[^\s/[\]\p{C}]{1,253}$/u.test(name)) return name;
  return field.fail(
    `${quote(name)} is not a valid name: it has a space, a slash, a bracket, a control character or over 253 characters`,
  );
}

function trustDomain(field: Field): void {
  if (/^[^\s/]{1,255}$/.test(field.string())) return;
  field.fail(`expected a trust domain such as "cluster.local", found ${quote(field.text)}`);
}
