// The compiler's form of a condition. Terms are simplified as they are made, and equal terms are one object.
import { type Input, Scope, scopeOfFixedSlot, scopeOfInput } from '../manifest.js';
import { type Pattern, patternKey } from './pattern.js';

/** Where a test's values come from: a fixed slot, or an input that gets a slot once something reads it. */
export interface Source {
  readonly id: number;
  readonly input: Input | number;
  readonly scope: Scope;
}

type Shape =
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Term[] }
  | { readonly kind: 'not'; readonly part: Term }
  /** A condition on the connection alone, settled when it opens. */
  | { readonly kind: 'fact'; readonly part: Term }
  | { readonly kind: 'match'; readonly source: Source; readonly pattern: Pattern }
  | { readonly kind: 'integer'; readonly source: Source; readonly min: bigint; readonly max: bigint }
  | {
      readonly kind: 'number';
      readonly source: Source;
      readonly min: number;
      readonly max: number;
      readonly maxExcluded: boolean;
    };

export type Term = Shape & {
  readonly id: number;
  /** A `Scope`, both, or 0 for a constant. */
  readonly scope: number;
  /** Tests within it, counting repeats. */
  readonly size: number;
};

export type TermOf<Kind extends Term['kind']> = Term & { readonly kind: Kind };

export const TRUE: Term = { kind: 'and', parts: [], id: 0, scope: 0, size: 0 };
export const FALSE: Term = { kind: 'or', parts: [], id: 1, scope: 0, size: 0 };

export class Terms {
  readonly #terms = new Map<string, Term>();
  readonly #sources = new Map<string, Source>();

  source(input: Input | number): Source {
    const key = JSON.stringify(input);
    let source = this.#sources.get(key);
    if (!source) {
      const scope = typeof input === 'number' ? scopeOfFixedSlot(input) : scopeOfInput(input);
      source = { id: this.#sources.size, input, scope };
      this.#sources.set(key, source);
    }
    return source;
  }

  match(source: Source, pattern: Pattern): Term {
    return this.#intern(`m${source.id},${patternKey(pattern)}`, { kind: 'match', source, pattern }, source.scope, 1);
  }

  integer(source: Source, min: bigint, max: bigint): Term {
    if (min > max) return FALSE;
    return this.#intern(`i${source.id},${min},${max}`, { kind: 'integer', source, min, max }, source.scope, 1);
  }

  number(source: Source, min: number, max: number, maxExcluded: boolean): Term {
    const shape: Shape = { kind: 'number', source, min, max, maxExcluded };
    return this.#intern(`n${source.id},${min},${max},${maxExcluded}`, shape, source.scope, 1);
  }

  fact(part: Term): Term {
    return this.#intern(`f${part.id}`, { kind: 'fact', part }, Scope.CALL, 1);
  }

  not(part: Term): Term {
    if (part === TRUE || part === FALSE) return part === TRUE ? FALSE : TRUE;
    return part.kind === 'not' ? part.part : this.#intern(`!${part.id}`, { kind: 'not', part }, part.scope, part.size);
  }

  group(kind: 'and' | 'or', given: readonly Term[]): Term {
    if (given.length === 1) return given[0] as Term;
    const [neutral, decisive] = kind === 'and' ? [TRUE, FALSE] : [FALSE, TRUE];
    const distinct = new Set<Term>();
    for (const part of given) {
      if (part === decisive) return decisive;
      if (part.kind !== kind) distinct.add(part);
      else for (const inner of part.parts) distinct.add(inner);
    }
    const parts = [...distinct];
    if (parts.length <= 1) return parts[0] ?? neutral;
    let [scope, size] = [0, 0];
    for (const part of parts) {
      scope |= part.scope;
      size += part.size;
    }
    return this.#intern(`${kind}${parts.map(({ id }) => id).join()}`, { kind, parts }, scope, size);
  }

  #intern(key: string, shape: Shape, scope: number, size: number): Term {
    let term = this.#terms.get(key);
    if (!term) {
      term = Object.assign(shape, { id: FALSE.id + 1 + this.#terms.size, scope, size });
      this.#terms.set(key, term);
    }
    return term;
  }
}
