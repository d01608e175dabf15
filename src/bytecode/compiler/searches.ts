// Writes a list of rules as a search: indexes name the few candidates, and only those run their remaining tests.
import { Flag, Head, Kind, Step } from '../format.js';
import { type Axis, FEW, type Key, Keys } from './keys.js';
import { FALSE, type Term, type Terms, TRUE } from './terms.js';
import { TestWriter } from './tests.js';
import { type TrieEntry, writeTrie } from './trie.js';
import type { Writer } from './writer.js';

/** One way for a rule to match. Lists of them are in order of rank. */
export interface Candidate {
  readonly rank: number;
  readonly condition: Term;
}

/** `first`: only the least matching rank is wanted. `all`: every one is. */
type Goal = 'first' | 'all';

interface Context {
  readonly goal: Goal;
  /** The keys that led here. */
  readonly spent: readonly Key[];
  /** How many more tests may be visited while indexing. Lists of lists could otherwise multiply without end. */
  readonly budget: { left: number };
}

type PlannedStep = { readonly rank: number } & (
  | { readonly test: number }
  | { readonly axis: Axis; readonly entries: readonly TrieEntry[] }
);

const MAX_INDEX_DEPTH = 6;
const BUDGET_PER_TEST = 32;

export class SearchWriter {
  readonly tests: TestWriter;
  readonly #keys: Keys;
  readonly #written = new Map<string, number>();

  constructor(
    private readonly writer: Writer,
    terms: Terms,
  ) {
    this.tests = new TestWriter(writer, (options) =>
      this.write(
        options.map((condition) => ({ rank: 0, condition })),
        'first',
      ),
    );
    this.#keys = new Keys(terms, (fact) => this.tests.factNumber(fact));
  }

  /** The offset of the search's first step, or 0 when nothing can match. */
  write(candidates: readonly Candidate[], goal: Goal): number {
    return this.#search(candidates, { goal, spent: [], budget: { left: BUDGET_PER_TEST * sizeOf(candidates) } });
  }

  #search(given: readonly Candidate[], context: Context): number {
    const name = context.goal + given.map(({ rank, condition }) => `${rank}:${condition.id}`).join();
    let first = this.#written.get(name);
    if (first === undefined) {
      const candidates = withoutHopeless(given, context.goal);
      const mayIndex = context.spent.length < MAX_INDEX_DEPTH && context.budget.left > 0;
      const options = mayIndex ? candidates.flatMap(splitOr) : [];
      // A long list of one rule's options is best left whole: its index is then shared with every other use.
      const worthIndexing = options.length > FEW && (candidates.length > FEW || context.spent.length === 0);
      first = this.#chain(worthIndexing ? this.#indexed(options, context) : candidates.map((one) => this.#rule(one)));
      this.#written.set(name, first);
    }
    return first;
  }

  #rule({ rank, condition }: Candidate): PlannedStep {
    return { rank, test: this.tests.write(condition) };
  }

  #indexed(candidates: readonly Candidate[], context: Context): PlannedStep[] {
    const unindexed: Candidate[] = [];
    const axes = new Map<Axis, Map<Key, Candidate[]>>();
    context.budget.left -= sizeOf(candidates);
    this.#keys.count(candidates.map(({ condition }) => condition));
    for (const candidate of candidates) {
      const branches = this.#keys.branches(candidate.condition, context.spent);
      if (!branches) unindexed.push(candidate);
      for (const { key, rest } of branches ?? []) {
        const buckets = axes.get(key.axis) ?? new Map<Key, Candidate[]>();
        const bucket = buckets.get(key) ?? [];
        bucket.push({ rank: candidate.rank, condition: rest });
        axes.set(key.axis, buckets.set(key, bucket));
      }
    }

    const steps = unindexed.map((candidate) => this.#rule(candidate));
    for (const [axis, buckets] of axes) {
      const entries = [...buckets].map(([key, bucket]) => ({
        text: key.text,
        exact: key.exact,
        search: this.#search(bucket, { ...context, spent: [...context.spent, key] }),
      }));
      const [earliest] = buckets.values();
      steps.push({ rank: earliest?.[0]?.rank ?? 0, axis, entries });
    }
    return steps.sort((left, right) => left.rank - right.rank);
  }

  #chain(steps: readonly PlannedStep[]): number {
    const { writer } = this;
    return steps.reduceRight((next, step) => {
      const axis = 'axis' in step ? step.axis : undefined;
      const operand =
        'axis' in step ? writeTrie(writer, step.entries, step.axis.kind === Kind.INDEX_BACKWARD) : step.test;
      const at = writer.record(axis?.kind ?? Kind.RULE, Step.SIZE);
      if (axis?.fold) writer.u8(at + Head.FLAGS, Flag.FOLD);
      if (axis?.source) writer.u16(at + Head.SLOT, this.tests.slotOf(axis.source));
      writer.u32(at + Step.RANK, step.rank);
      writer.u32(at + Step.NEXT, next);
      writer.u32(at + Step.OPERAND, operand);
      return at;
    }, 0);
  }
}

function sizeOf(candidates: readonly Candidate[]): number {
  return candidates.reduce((sum, { condition }) => sum + condition.size, 0);
}

function splitOr(candidate: Candidate): Candidate[] {
  const { rank, condition } = candidate;
  return condition.kind === 'or' ? condition.parts.map((part) => ({ rank, condition: part })) : [candidate];
}

/** Drops what can never be the answer: a repeat of an earlier condition, and all that follows a sure match. */
function withoutHopeless(candidates: readonly Candidate[], goal: Goal): Candidate[] {
  if (goal === 'all') return candidates.filter(({ condition }) => condition !== FALSE);
  const seen = new Set([FALSE]);
  return candidates.filter(({ condition }) => !seen.has(TRUE) && !seen.has(condition) && seen.add(condition));
}
