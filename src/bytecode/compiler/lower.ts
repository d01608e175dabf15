import type { ClaimAttribute, Condition, IpAttribute, StringAttribute } from '../../rules/tree.js';
import { Slot } from '../format.js';
import { type ClaimInput, Scope } from '../manifest.js';
import { addressPrefixes, portPrefixes } from './nibbles.js';
import { ANY_VALUE, exactly, type Pattern, patternKey, patternsOf, startingWith } from './pattern.js';
import type { Source, Term, Terms } from './terms.js';

const IP_SLOTS: Readonly<Record<IpAttribute, Slot>> = {
  peerIp: Slot.PEER_IP,
  localIp: Slot.LOCAL_IP,
  remoteIp: Slot.REMOTE_IP,
};
const INT64_LIMIT = 2n ** 63n;

export function lowerCondition(terms: Terms, condition: Condition): Term {
  const anyOf = (source: Source, patterns: readonly Pattern[]): Term =>
    terms.group(
      'or',
      patterns.map((pattern) => terms.match(source, pattern)),
    );
  switch (condition.kind) {
    case 'and':
    case 'or': {
      const parts = condition.conditions.map((part) => lowerCondition(terms, part));
      const group = terms.group(condition.kind, parts);
      return group.kind === 'or' ? mergeClaimDepths(terms, group, group.parts) : group;
    }
    case 'not':
      return terms.not(lowerCondition(terms, condition.condition));
    case 'string':
      return anyOf(sourceOf(terms, condition.attribute), patternsOf(condition.match));
    case 'present':
      return terms.match(sourceOf(terms, condition.attribute), ANY_VALUE);
    case 'integer': {
      const min = condition.start < -INT64_LIMIT ? -INT64_LIMIT : condition.start;
      const end = condition.end > INT64_LIMIT ? INT64_LIMIT : condition.end;
      return terms.integer(sourceOf(terms, condition.attribute), min, end - 1n);
    }
    case 'ip':
      return anyOf(terms.source(IP_SLOTS[condition.attribute]), addressPrefixes(condition.range).map(startingWith));
    case 'port':
      return anyOf(terms.source({ kind: 'port' }), portPrefixes(condition.start, condition.end).map(startingWith));
    case 'claimType':
      return terms.match(claimSource(terms, condition.attribute, 'type'), exactly(condition.type));
    case 'claimNumber':
      return terms.number(
        claimSource(terms, condition.attribute, 'number'),
        condition.min,
        condition.max,
        condition.maxExcluded,
      );
  }
}

function sourceOf(terms: Terms, attribute: StringAttribute): Source {
  switch (attribute.kind) {
    case 'path':
      return terms.source(Slot.PATH);
    case 'header':
      if (attribute.name === ':path') return terms.source(Slot.TARGET);
      return terms.source({ kind: 'header', name: attribute.name === 'host' ? ':authority' : attribute.name });
    case 'custom':
      return terms.source({ kind: 'custom', name: attribute.name });
    case 'claim':
      return claimSource(terms, attribute, 'string');
    default:
      return terms.source({ kind: attribute.kind });
  }
}

function claimSource(terms: Terms, { path, listDepth }: ClaimAttribute, view: ClaimInput['view']): Source {
  return terms.source({ kind: 'claim', path, depths: [listDepth], view });
}

/** "The claim is x, or is a list with x" becomes one test of one input, which one index can cover. */
function mergeClaimDepths(terms: Terms, whole: Term, parts: readonly Term[]): Term {
  const merged = new Map<string | Term, Term>();
  for (const part of parts) {
    const claim = claimOf(part);
    if (!claim || part.kind !== 'match') {
      merged.set(part, part);
      continue;
    }
    const key = JSON.stringify([claim.path, claim.view]) + patternKey(part.pattern);
    const earlier = claimOf(merged.get(key))?.depths ?? [];
    const depths = [...new Set([...earlier, ...claim.depths])].sort((left, right) => left - right);
    merged.set(key, terms.match(terms.source({ ...claim, depths }), part.pattern));
  }
  return merged.size === parts.length ? whole : terms.group('or', [...merged.values()]);
}

function claimOf(term: Term | undefined): ClaimInput | undefined {
  const input = term?.kind === 'match' ? term.source.input : undefined;
  return typeof input === 'object' && input.kind === 'claim' ? input : undefined;
}

/** The same condition with all that the connection settles put into facts, so that a call tests each with one bit. */
export function withFacts(terms: Terms, term: Term): Term {
  if ((term.scope & Scope.CONNECTION) === 0) return term;
  if (term.scope === Scope.CONNECTION) {
    // Few facts must be true of a connection, because a call may walk through them all.
    return mostlyHolds(term) ? terms.not(terms.fact(opposite(terms, term))) : terms.fact(term);
  }
  if (term.kind === 'not') return terms.not(withFacts(terms, term.part));
  if (term.kind !== 'and' && term.kind !== 'or') return term;
  const settled = term.parts.filter(({ scope }) => scope === Scope.CONNECTION);
  const rest = term.parts.filter(({ scope }) => scope !== Scope.CONNECTION);
  return terms.group(
    term.kind,
    [terms.group(term.kind, settled), ...rest].map((part) => withFacts(terms, part)),
  );
}

function mostlyHolds(term: Term): boolean {
  if (term.kind === 'not') return !mostlyHolds(term.part);
  if (term.kind === 'and') return term.parts.every(mostlyHolds);
  return term.kind === 'or' && term.parts.some(mostlyHolds);
}

/** Pushes the negation down to where it cancels another, which leaves tests that an index can cover. */
function opposite(terms: Terms, term: Term): Term {
  if ((term.kind !== 'and' && term.kind !== 'or') || !mostlyHolds(term)) return terms.not(term);
  return terms.group(
    term.kind === 'and' ? 'or' : 'and',
    term.parts.map((part) => opposite(terms, part)),
  );
}
