// Spells out the matcher's numeric answers. Nothing here looks at a request.
import type { ProgramStage } from '../bytecode/program.js';
import { type Decision, type DryRunResult, dryRunResult, type Reason, type RuleName } from '../rules/decision.js';
import { Code } from './abi.js';

/** The matcher's answer, before any CUSTOM provider is asked. */
export interface Outcome {
  /** What stands when every delegation's provider agrees. */
  readonly decision: Decision;
  /** The CUSTOM rules that matched, in order. */
  readonly delegations: readonly Delegation[];
  /** The JWT requirement to apply: 0 without an AUTHENTICATE stage, and none when that stage matched nothing. */
  readonly requirement: number | undefined;
}

export interface Delegation extends RuleName {
  readonly provider: string;
  readonly refused: Decision;
  /** What stands when no provider has that name. */
  readonly missing: Decision;
}

const REFUSALS: ReadonlyMap<number, Reason> = new Map([
  [Code.INVALID_PATH, 'invalid-path'],
  [Code.INVALID_REQUEST, 'invalid-request'],
  [Code.TOO_LARGE, 'request-too-large'],
]);

/** Combinations of notes can multiply, so the table of their outcomes starts again at this size. */
const MAX_NOTED_BYTES = 16 * 2 ** 20;
/** Above what V8 takes for a node of the table, a decision, and one dry-run result. */
const BYTES = { branch: 300, decision: 300, dryRunResult: 100 };

const NONE: readonly never[] = Object.freeze([]);

interface NoteTree {
  outcome: Outcome | undefined;
  next: Map<number, NoteTree> | undefined;
}

/** The outcomes of running the stages from `from` up to `to`. Each is built once, so that a call allocates nothing. */
export class Outcomes {
  readonly #plain: (Outcome | undefined)[];
  readonly #decisions: (Decision | undefined)[];
  #noted: NoteTree = { outcome: undefined, next: undefined };
  #notedBytes = 0;

  constructor(
    private readonly stages: readonly ProgramStage[],
    private readonly nameOf: (rule: number) => RuleName,
    readonly from: number,
    readonly to: number,
  ) {
    const codeCount = Code.FIRST_STAGE + stages.length + (stages.at(-1)?.endRule ?? 0);
    this.#plain = new Array(codeCount);
    this.#decisions = new Array(codeCount);
  }

  /** For a code without notes, which has no delegations. */
  decision(code: number): Decision {
    return this.#decisions[code] ?? this.#firstDecision(code);
  }

  plain(code: number): Outcome {
    this.#plain[code] ??= this.#build(code, NONE);
    return this.#plain[code];
  }

  /** The notes are `words` from `start` up to `end`. */
  noted(code: number, words: Int32Array, start: number, end: number): Outcome {
    if (this.#notedBytes > MAX_NOTED_BYTES) {
      this.#noted = { outcome: undefined, next: undefined };
      this.#notedBytes = 0;
    }
    let tree = this.#branch(this.#noted, code);
    for (let at = start; at < end; at++) tree = this.#branch(tree, words[at] as number);
    if (!tree.outcome) {
      tree.outcome = this.#build(code, [...words.subarray(start, end)]);
      this.#notedBytes += bytesOf(tree.outcome);
    }
    return tree.outcome;
  }

  #firstDecision(code: number): Decision {
    this.#decisions[code] = this.#build(code, NONE).decision;
    return this.#decisions[code];
  }

  #branch(tree: NoteTree, key: number): NoteTree {
    tree.next ??= new Map();
    let branch = tree.next.get(key);
    if (!branch) {
      branch = { outcome: undefined, next: undefined };
      tree.next.set(key, branch);
      this.#notedBytes += BYTES.branch;
    }
    return branch;
  }

  #build(code: number, notes: readonly number[]): Outcome {
    const dryRun: DryRunResult[] = [];
    const delegations: Delegation[] = [];
    let audit: RuleName | undefined;
    let allowedBy: RuleName | undefined;
    let requirement: number | undefined = 0;
    const decide = (allowed: boolean, reason: Reason, by?: RuleName): Decision =>
      Object.freeze({ allowed, reason, policy: by?.policy, rule: by?.rule, audit, dryRun: frozenCopy(dryRun) });
    const finish = (decision: Decision): Outcome =>
      Object.freeze({ decision, delegations: frozenCopy(delegations), requirement });

    const refusal = REFUSALS.get(code);
    if (refusal) return finish(decide(false, refusal));
    const matches = [...notes, code - Code.FIRST_STAGE - this.stages.length];
    for (let place = this.from; place < this.to; place++) {
      if (code === Code.FIRST_STAGE + place) return finish(decide(false, 'no-allow-rule-matched'));
      const { action, dryRun: onlyReported, provider, firstRule, endRule } = this.stages[place] as ProgramStage;
      const rule = matches.find((match) => match >= firstRule && match < endRule);
      const name = rule === undefined ? undefined : Object.freeze(this.nameOf(rule));
      if (onlyReported) dryRun.push(Object.freeze(dryRunResult(action, name)));
      else if (action === 'AUTHENTICATE') requirement = name?.rule;
      else if (action === 'AUDIT') audit ??= name;
      else if (action === 'ALLOW') allowedBy = name;
      else if (name && action === 'DENY') return finish(decide(false, 'deny-rule-matched', name));
      else if (name) {
        const [refused, missing] = [decide(false, 'provider-refused', name), decide(false, 'provider-missing', name)];
        delegations.push(Object.freeze({ ...name, provider, refused, missing }));
      }
    }
    return finish(decide(true, allowedBy ? 'allow-rule-matched' : 'no-allow-policy', allowedBy));
  }
}

/** Each delegation holds two more decisions. */
function bytesOf({ decision, delegations }: Outcome): number {
  return (1 + 2 * delegations.length) * (BYTES.decision + decision.dryRun.length * BYTES.dryRunResult);
}

function frozenCopy<Item>(items: readonly Item[]): readonly Item[] {
  return items.length === 0 ? NONE : Object.freeze([...items]);
}
