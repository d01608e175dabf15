import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/**
 * What to pass as `skip` to a test that needs more than Node: a visible notice, or `false` if the thing is there.
 * `.ci/run` provides everything, and sets MESHWARD_REQUIRE_ALL to make an absence a failure.
 */
export function skipUnless(isPresent, notice) {
  if (isPresent) return false;
  if (process.env.MESHWARD_REQUIRE_ALL) throw new Error(notice);
  return notice;
}

/** A folder of outside test data that lives beside the checkout. */
export function sharedFolder(name) {
  const path = fileURLToPath(new URL(`../../../shared/${name}/`, import.meta.url));
  return { path, skip: skipUnless(existsSync(path), `../shared/${name} is absent`) };
}
