import { CONFIG_TARGETS } from './config-targets.mjs';
import { PKI_TARGETS } from './pki-targets.mjs';

/** For each parser: `make` gives an input from a `Random`, `read` takes it, and `cases` is how many to run by default. */
export const TARGETS = { ...PKI_TARGETS, ...CONFIG_TARGETS };
