import { type Command, InvalidArgumentError, Option } from 'commander';
import {
  checkOptions,
  DEFAULT_ROOT_NAMESPACE,
  DEFAULT_TRUST_DOMAIN,
  PATH_NORMALIZATIONS,
  type PolicyOptions,
} from '../policy/options.js';
import type { PathNormalization } from '../rules/tree.js';

export interface WorkloadFlags {
  readonly namespace?: string;
  readonly label?: Readonly<Record<string, string>>;
  readonly revision?: string;
  readonly rootNamespace?: string;
  readonly trustDomain?: string;
  readonly trustDomainAlias?: readonly string[];
  readonly pathNormalization?: PathNormalization;
  readonly multipleProviders?: boolean;
}

/** The flags of every command that reads policies. */
export function addWorkloadFlags(command: Command): Command {
  const options = [
    new Option('-n, --namespace <name>', "the workload's namespace (default: the one that the policies imply)"),
    new Option('-l, --label <key=value>', 'a label of the workload; repeat it for each').argParser(addLabels),
    new Option('--revision <name>', "the control plane's revision (default: the workload's istio.io/rev label)"),
    new Option('--root-namespace <name>', `where mesh-wide policies live (default: ${DEFAULT_ROOT_NAMESPACE})`),
    new Option('--trust-domain <name>', `the mesh's trust domain (default: ${DEFAULT_TRUST_DOMAIN})`),
    new Option('--trust-domain-alias <name>', 'another name for it; repeat it for each').argParser(addAliases),
    new Option('--path-normalization <mode>', 'what is done to a path first; BASE by default').choices(
      PATH_NORMALIZATIONS,
    ),
    new Option('--multiple-providers', "let one workload's CUSTOM policies name several providers"),
  ];
  for (const option of options) command.addOption(option.helpGroup('Workload:'));
  return command;
}

export function policyOptions(flags: WorkloadFlags): PolicyOptions {
  const options = {
    namespace: flags.namespace,
    labels: flags.label,
    revision: flags.revision,
    rootNamespace: flags.rootNamespace,
    trustDomain: flags.trustDomain,
    trustDomainAliases: flags.trustDomainAlias,
    pathNormalization: flags.pathNormalization,
    multipleProviders: flags.multipleProviders,
  };
  checkOptions(options);
  return options;
}

/** Takes `a=1,b=2` too, as `kubectl get pods --show-labels` prints it. No label can hold a comma. */
function addLabels(text: string, earlier: WorkloadFlags['label']): Record<string, string> {
  const labels = new Map(Object.entries(earlier ?? {}));
  for (const pair of text.split(',')) {
    const [, key, value = ''] = /^\s*([^\s=!]+)=([^\s=]*)\s*$/.exec(pair) ?? [];
    if (!key) throw new InvalidArgumentError('Write a label as key=value, such as app=orders.');
    if ((labels.get(key) ?? value) !== value) throw new InvalidArgumentError('That label already has another value.');
    labels.set(key, value);
  }
  return Object.fromEntries(labels);
}

function addAliases(text: string, earlier: WorkloadFlags['trustDomainAlias']): string[] {
  return [...(earlier ?? []), ...text.split(',')];
}
