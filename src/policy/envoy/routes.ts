import { ALWAYS, type Condition, type Rule } from '../../rules/tree.js';
import { allOf } from '../conditions.js';
import type { Field } from '../field.js';
import { quote } from '../nearest.js';
import { typeOf } from './message.js';

/** The calls for which a filter runs in one way. The routes of one filter exclude each other. */
export interface Route {
  readonly when: Condition;
  /** The route's own config for the filter, if it has one. */
  readonly config: Field | undefined;
}

export const EVERY_CALL: readonly Route[] = [{ when: ALWAYS, config: undefined }];

export function onlyWhen(when: Condition, rules: readonly Rule[]): readonly Rule[] {
  return when === ALWAYS ? rules : rules.map((rule) => ({ ...rule, condition: allOf([when, rule.condition]) }));
}

/** A route's config must be of the type that its filter takes. */
export function routeConfig(config: Field, type: string): Field {
  return typeOf(config) === type ? config : config.fail(`expected ${type}, found ${quote(typeOf(config))}`);
}
