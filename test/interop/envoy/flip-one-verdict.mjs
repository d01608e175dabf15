// Loaded with --import, this makes the matcher allow one call that it had refused.
import { compile, Engine } from 'meshward';
import { authorizationPolicy, textOf } from '../../support/policies.mjs';

const allowing = Engine.load(compile(textOf(authorizationPolicy({ rules: [{}] })))).connect({});
const allowed = allowing.evaluate({}, 'whole');
const connections = Object.getPrototypeOf(allowing);
const { evaluate } = connections;
let refusals = 0;

connections.evaluate = function (...args) {
  const outcome = evaluate.apply(this, args);
  return !outcome.decision.allowed && ++refusals === 20 ? allowed : outcome;
};
