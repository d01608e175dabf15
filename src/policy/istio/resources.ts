// Istio's security resources once validated: plain data, with the place of everything that a linter may point at.
import type { SourcePosition } from '../../errors.js';
import type { JwtProvider, MtlsMode } from '../../rules/authentication.js';
import type { Origin } from '../../rules/tree.js';

export type Resource = AuthorizationPolicy | PeerAuthentication | RequestAuthentication | EnvoyFilter;

export type Labels = Readonly<Record<string, string>>;

export interface Workload {
  readonly namespace: string;
  readonly labels: Labels;
  /** The control plane's revision, where it was given and not left to the label. */
  readonly revision?: string | undefined;
}

interface Placed {
  readonly position?: SourcePosition | undefined;
}

/** What says whom a resource is for. */
export interface Attachment extends Placed {
  readonly name: string;
  /** Absent means the workload's own, as with `kubectl apply --namespace`. */
  readonly namespace: string | undefined;
  /** In milliseconds. Absent for a resource that no API server has seen. */
  readonly createdAt: number | undefined;
  /** The label `istio.io/rev`: only this revision of istiod reads the resource. Absent means that all do. */
  readonly revision?: string | undefined;
  /** Empty selects every workload. */
  readonly selector: Labels;
  readonly targetRefs: readonly { readonly kind: string; readonly name: string }[];
}

export type PolicyAction = 'ALLOW' | 'DENY' | 'AUDIT' | 'CUSTOM';

export interface AuthorizationPolicy extends Attachment {
  readonly kind: 'AuthorizationPolicy';
  readonly action: PolicyAction;
  readonly dryRun: boolean;
  readonly provider: string | undefined;
  readonly rules: readonly PolicyRule[];
}

/** Needs all the clauses of one source, all those of one operation, and all those of `when`. Empty lists pass. */
export interface PolicyRule extends Placed {
  readonly from: readonly (readonly Clause[])[];
  readonly to: readonly (readonly Clause[])[];
  readonly when: readonly Clause[];
}

/** One list of values, such as `notPaths`. `field` is the author's name for it. */
export interface Clause extends Origin {
  /** The `when` key that means the same, without its brackets; `hosts`, `methods` and `paths` have none but their own. */
  readonly key: string;
  /** What stood in the key's brackets. */
  readonly names: readonly string[];
  readonly negated: boolean;
  /** Never empty. */
  readonly values: readonly Value[];
}

export interface Value extends Origin {
  readonly value: string;
}

export interface PeerAuthentication extends Attachment {
  readonly kind: 'PeerAuthentication';
  /** An absent mode is inherited. */
  readonly mode: MtlsMode | undefined;
  readonly ports: readonly { readonly port: number; readonly mode: MtlsMode | undefined }[];
}

export interface RequestAuthentication extends Attachment {
  readonly kind: 'RequestAuthentication';
  readonly jwtRules: readonly JwtRule[];
}

export interface JwtRule extends Placed {
  readonly provider: Omit<JwtProvider, 'name'>;
  readonly spaceDelimitedClaims: readonly string[];
}

/** Never applied. It is kept only to tell the author of a workload that it selects. */
export interface EnvoyFilter extends Attachment {
  readonly kind: 'EnvoyFilter';
  /** Whether it adds or changes an inbound RBAC, JWT or external authorization filter. */
  readonly patchesSecurity: boolean;
}
