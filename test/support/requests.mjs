import { sampleRequests } from '#dist/analysis/samples';

/** Distinct requests that hit and nearly miss each rule of each rule set. */
export function requestsFor(ruleSets, options) {
  const byText = new Map();
  for (const ruleSet of [ruleSets].flat()) {
    for (const request of sampleRequests(ruleSet, options)) byText.set(JSON.stringify(request), request);
  }
  return [...byText.values()];
}
