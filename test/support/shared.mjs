import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/**
 * A folder of outside test data that lives beside the checkout. Pass `skip` to the test: it is a visible
 * notice when the folder is absent. In CI an absent folder is a failure.
 */
export function sharedFolder(name) {
  const path = fileURLToPath(new URL(`../../../shared/${name}/`, import.meta.url));
  if (existsSync(path)) return { path, skip: false };
  const notice = `../shared/${name} is absent`;
  if (process.env.CI === 'true') throw new Error(notice);
  return { path, skip: notice };
}
